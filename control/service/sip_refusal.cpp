#include "control/service/sip_refusal.hpp"

namespace mcrelay::control {
namespace {

constexpr unsigned retry_after_seconds = 5;

// Clients match these texts, so they are the specification's own.
std::string_view text_of(mcdata_warning warning) {
    switch (warning) {
    case mcdata_warning::missing_bodies:
        return "expected MIME bodies not in the request";
    case mcdata_warning::request_size:
        return "user not authorised for one-to-one MCData communications due to exceeding the maximum amount "
               "of "
               "data that can be sent in a single request";
    case mcdata_warning::group_request_size:
        return "user not authorised for MCData communications on this group identity due to exceeding the "
               "maximum "
               "amount of data that can be sent in a single request";
    case mcdata_warning::group_message_size:
        return "user not authorised for SDS communications on this group identity due to message size";
    case mcdata_warning::message_size:
        return "user not authorised for one-to-one SDS communications due to message size";
    case mcdata_warning::group_file_size:
        return "user not authorised for FD communications on this group identity due to file size";
    default:
        return "user not authorised for FD communications due to file size";
    }
}

}  // namespace

sip_refusal sip_refusal_for(const error& failure) {
    if (const auto warning = failure.warning(); warning != mcdata_warning::none) {
        return {403, "Forbidden", fmt::format("{} {}", static_cast<unsigned>(warning), text_of(warning))};
    }
    switch (failure.kind()) {
    case error_kind::not_found:
        return {481, "Call/Transaction Does Not Exist"};
    case error_kind::over_limit:
        return {403, "Forbidden"};
    case error_kind::no_capacity:
    case error_kind::unavailable:
        return {500, "Server Internal Error", "", retry_after_seconds};
    case error_kind::in_use:
    case error_kind::system:
        return {500, "Server Internal Error"};
    default:
        return {488, "Not Acceptable Here"};
    }
}

}  // namespace mcrelay::control
