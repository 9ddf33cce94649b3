#pragma once

#include <functional>
#include <memory>
#include <string>

#include "control/api/relay.pb.h"

namespace mcrelay::cli {

// A connection to mcrelayd. Every failure is thrown as an error that names its cause.
class client {
public:
    explicit client(const std::string& socket_path);
    ~client();

    v1::Status call(const v1::GetStatusRequest& request);
    v1::NegotiationReply call(const v1::OfferRequest& request);
    v1::NegotiationReply call(const v1::AnswerRequest& request);
    v1::Session call(const v1::RollbackRequest& request);
    v1::NegotiationReply call(const v1::AddMemberRequest& request);
    v1::Session call(const v1::RemoveMemberRequest& request);
    v1::NegotiationReply call(const v1::PreEstablishRequest& request);
    v1::NegotiationReply call(const v1::AttachRequest& request);
    v1::Session call(const v1::DetachRequest& request);
    v1::Session call(const v1::SetLimitsRequest& request);
    v1::Session call(const v1::SetPriorityRequest& request);
    v1::Status call(const v1::DrainRequest& request);
    v1::Status call(const v1::PromoteRequest& request);
    v1::Status call(const v1::DemoteRequest& request);
    v1::Session call(const v1::SetGateRequest& request);
    v1::Session call(const v1::GetSessionRequest& request);
    v1::ListSessionsReply call(const v1::ListSessionsRequest& request);
    v1::DeleteSessionReply call(const v1::DeleteSessionRequest& request);
    v1::Stats call(const v1::GetStatsRequest& request);
    v1::ListUsageRecordsReply call(const v1::ListUsageRecordsRequest& request);
    v1::BackupPart call(const v1::BackupRequest& request);
    v1::RestartPreview call(const v1::PreviewRestartRequest& request);
    v1::ReloadReply call(const v1::ReloadRequest& request);
    v1::Rates call(const v1::MeasureRatesRequest& request);

    void capture(const v1::CaptureRequest& request,
                 const std::function<void(const v1::CaptureBatch&)>& on_batch);

    // Returns once on_event has returned false. A stream that ends before then is an error.
    void watch(const v1::WatchEventsRequest& request, const std::function<void()>& on_subscribed,
               const std::function<bool(const v1::Event&)>& on_event);

private:
    struct connection;

    std::unique_ptr<connection> connection_;
};

}  // namespace mcrelay::cli
