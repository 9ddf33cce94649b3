#pragma once

#include "control/api/relay.pb.h"
#include "control/cli/arguments.hpp"

namespace mcrelay::cli {

// Each turns a command's options into its request, or throws usage_error.

// These four leave the body empty, so that a mistake is reported before standard input is read.
v1::OfferRequest offer_request(const arguments& given);
v1::AnswerRequest answer_request(const arguments& given);
v1::AddMemberRequest add_member_request(const arguments& given);
v1::PreEstablishRequest pre_establish_request(const arguments& given);

v1::RemoveMemberRequest remove_member_request(const arguments& given);
v1::AttachRequest attach_request(const arguments& given);
v1::SetLimitsRequest limits_request(const arguments& given);
v1::SetPriorityRequest priority_request(const arguments& given);
v1::SetGateRequest gate_request(const arguments& given, bool closed);
v1::ListSessionsRequest list_request(const arguments& given);
v1::ListUsageRecordsRequest usage_request(const arguments& given);
v1::MeasureRatesRequest rates_request(const arguments& given);
v1::CaptureRequest capture_request(const arguments& given);
v1::WatchEventsRequest events_request(const arguments& given);

v1::SessionRef existing_session(const arguments& given);

template <typename Request>
Request session_request(const arguments& given) {
    Request request;
    *request.mutable_session() = existing_session(given);
    return request;
}

}  // namespace mcrelay::cli
