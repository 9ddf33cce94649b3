#pragma once

#include <vector>

#include "control/api/relay.pb.h"
#include "control/service/results.hpp"

namespace mcrelay::control::api {

// Into the API's messages.
class reply_encoder {
public:
    explicit reply_encoder(const config& settings) : settings_(settings), locals_(settings.interfaces) {}

    void encode(const session_view& view, v1::Session& message) const;
    void encode(const diagnosis& found, v1::Session& message) const;
    void encode(const rate_report& report, v1::Rates& message) const;
    void encode(negotiation_reply reply, v1::NegotiationReply& message) const;
    void encode(const std::vector<session_view>& views, v1::DeleteSessionReply& message) const;
    void encode(const session_page& page, v1::ListSessionsReply& message) const;
    void encode(const logged_event& event, v1::Event& message) const;
    void encode(const usage_page& page, v1::ListUsageRecordsReply& message) const;
    static void encode(store::backup_part part, v1::BackupPart& message);
    static void encode(const restart_preview& preview, v1::RestartPreview& message);
    static void encode(const reload_report& report, v1::ReloadReply& message);
    void encode(const relay_state& state, v1::Status& message) const;
    // Throws error_kind::unavailable without the dataplane.
    static void encode(const relay_state& state, v1::Stats& message);

private:
    void encode_leg(const session_view& view, const media_view& media, side party, v1::Leg& message) const;

    const config& settings_;
    local_addresses locals_;
};

}  // namespace mcrelay::control::api
