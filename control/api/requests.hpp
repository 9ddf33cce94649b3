#pragma once

#include "control/api/relay.pb.h"
#include "control/service/results.hpp"

// From the API's messages. Each throws error_kind::invalid_input for a value that means nothing.
namespace mcrelay::control::api {

session_ref decode(const v1::SessionRef& message);
limit_changes decode(const v1::Limits& message);
offer_request decode(const v1::OfferRequest& message);
answer_request decode(const v1::AnswerRequest& message);
member_request decode(const v1::AddMemberRequest& message);
negotiation_request decode(const v1::PreEstablishRequest& message);
attach_request decode(const v1::AttachRequest& message);
priority_class decode(const v1::SetPriorityRequest& message);
per_side<std::optional<bool>> decode(const v1::SetGateRequest& message);

session_filter decode(const v1::ListSessionsRequest& message);
usage_query decode(const v1::ListUsageRecordsRequest& message);
std::uint64_t decode(const v1::BackupRequest& message);
address_plan decode(const v1::PreviewRestartRequest& message);
rate_query decode(const v1::MeasureRatesRequest& message, std::function<bool()> is_cancelled);

struct number_range {
    // What 0 stands for.
    std::uint32_t usual = 0;
    std::uint32_t least = 1;
    std::uint32_t most = 0;
};
std::uint32_t bounded(std::uint32_t value, std::string_view field, number_range range);

std::size_t page_size_of(const v1::ListSessionsRequest& message);
session_id page_start_of(const v1::ListSessionsRequest& message);

}  // namespace mcrelay::control::api
