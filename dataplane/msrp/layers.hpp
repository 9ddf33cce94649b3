#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "dataplane/msrp/directory.hpp"
#include "dataplane/msrp/ice.hpp"
#include "dataplane/msrp/tls.hpp"

namespace mcrelay::dataplane::msrp {

// What lies between TCP and MSRP: perhaps ICE's frames, and perhaps TLS inside them. On a connection
// that the peer opened, each layer's first byte tells which comes next, so one port serves all.
class layers {
public:
    layers(const tls_identity& identity, const directory& legs, const ip_endpoint& remote,
           bool needs_certificate)
        : identity_(identity), legs_(legs), remote_(remote), needs_certificate_(needs_certificate) {}

    // For a connection that the relay opened.
    void begin_as_client(bool uses_tls, const std::string& server_name);

    // Returns the MSRP in these bytes, which is valid until any connection's next call.
    std::string_view unwrap(std::string_view bytes);
    // Appends what the layers have to say, and then `plain` in their wrapping.
    void wrap(std::string_view plain, std::string& out);
    void say_goodbye();

    [[nodiscard]] bool is_plain() const { return !ice_ && !tls_; }
    [[nodiscard]] bool is_ready() const { return !tls_ || tls_->is_established(); }
    [[nodiscard]] std::size_t unsent() const { return to_peer_.size(); }
    [[nodiscard]] std::optional<close_reason> failure() const { return failure_; }

    // Whether this connection is secure enough for the leg, and leads to its party.
    [[nodiscard]] bool suit(const message_leg_rules& rules) const;
    // The leg that ICE has chosen this connection for, once.
    leg* take_nomination();

private:
    std::string_view decrypt(std::string_view records);
    void send_records(std::string_view records);

    const tls_identity& identity_;
    const directory& legs_;
    ip_endpoint remote_;
    std::unique_ptr<ice_stream> ice_;
    std::unique_ptr<tls_stream> tls_;
    std::string to_peer_;
    std::optional<close_reason> failure_;
    // Even from a party whose SDP has no fingerprint.
    bool needs_certificate_;
    bool knows_outer_ = false;
    bool knows_inner_ = false;
};

}  // namespace mcrelay::dataplane::msrp
