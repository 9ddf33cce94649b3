#include "control/cli/requests.hpp"

#include <array>
#include <limits>

#include <fmt/core.h>
#include <google/protobuf/util/time_util.h>

#include "common/error.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "control/cli/json.hpp"

namespace mcrelay::cli {
namespace {

constexpr std::uint32_t largest_page = 1000;
constexpr auto largest_gre_key = std::numeric_limits<std::uint32_t>::max();

struct limit_option {
    std::string_view name;
    std::uint64_t (*parse)(std::string_view);
    void (v1::Limits::*set)(std::uint64_t);
};

constexpr auto limit_options = std::to_array<limit_option>({
    {"--max-bytes", parse_bytes, &v1::Limits::set_max_bytes},
    {"--max-bytes-from-caller", parse_bytes, &v1::Limits::set_max_bytes_from_caller},
    {"--max-bytes-from-callee", parse_bytes, &v1::Limits::set_max_bytes_from_callee},
    {"--max-time", parse_time_ms, &v1::Limits::set_max_time_ms},
    {"--max-message-bytes", parse_bytes, &v1::Limits::set_max_message_bytes},
    {"--max-rate", parse_bit_rate, &v1::Limits::set_max_rate},
    {"--max-rate-from-caller", parse_bit_rate, &v1::Limits::set_max_rate_from_caller},
    {"--max-rate-from-callee", parse_bit_rate, &v1::Limits::set_max_rate_from_callee},
});

// The daemon could not even parse a request with other bytes in a string field.
std::string text(const arguments& given, std::string_view option) {
    auto typed = given.value(option).value_or("");
    if (!is_utf8(typed)) {
        throw usage_error(fmt::format("{} is not valid UTF-8: {}", option, quote(typed)));
    }
    return typed;
}

// An absent option is the enum's UNSPECIFIED.
template <typename Enum>
Enum choice(const arguments& given, std::string_view option, std::initializer_list<Enum> allowed) {
    const auto typed = given.value(option);
    if (!typed) {
        return {};
    }
    std::string words;
    for (const Enum& candidate : allowed) {
        if (equals_ignoring_case(*typed, word_for(candidate))) {
            return candidate;
        }
        const auto* separator = &candidate == allowed.end() - 1 ? " or " : ", ";
        words += (words.empty() ? "" : separator) + word_for(candidate);
    }
    throw usage_error(fmt::format("{} must be {}, not {}", option, words, quote(*typed)));
}

std::string required_text(const arguments& given, std::string_view option) {
    auto typed = text(given, option);
    if (typed.empty()) {
        throw usage_error(fmt::format("{} needs {}", given.command, option));
    }
    return typed;
}

v1::SessionRef session(const arguments& given) {
    v1::SessionRef reference;
    reference.set_call_id(text(given, "--call-id"));
    reference.set_from_tag(text(given, "--from-tag"));
    reference.set_to_tag(text(given, "--to-tag"));
    reference.set_pass(text(given, "--pass"));
    reference.set_via_branch(text(given, "--via-branch"));
    return reference;
}

v1::Limits limits(const arguments& given) {
    v1::Limits result;
    for (const auto& [name, parse, set] : limit_options) {
        if (const auto limit = given.quantity(name, parse)) {
            (result.*set)(*limit);
        }
    }
    return result;
}

v1::Priority priority(const arguments& given) {
    return choice(given, "--priority",
                  {v1::PRIORITY_NORMAL, v1::PRIORITY_IMMINENT_PERIL, v1::PRIORITY_EMERGENCY});
}

v1::PartyOptions party(const arguments& given, const std::string& prefix) {
    v1::PartyOptions options;
    options.set_interface(text(given, prefix + "interface"));
    options.set_format(choice(given, prefix + "format", {v1::TRANSPORT_KEYED_GRE, v1::TRANSPORT_GRE_IN_UDP}));
    options.set_family(choice(given, prefix + "family", {v1::ADDRESS_FAMILY_IPV4, v1::ADDRESS_FAMILY_IPV6}));
    options.set_latching(
        choice(given, prefix + "latching",
               {v1::LATCHING_OFF, v1::LATCHING_ANY_SOURCE, v1::LATCHING_SIGNALLING_ADDRESS}));
    options.set_signalling_address(text(given, prefix + "signalling-address"));
    options.set_expected_address(text(given, prefix + "expected-address"));
    options.set_user(text(given, prefix + "user"));
    if (const auto hide = given.flag(prefix + "hide-topology")) {
        options.set_hide_topology(*hide);
    }
    return options;
}

// An absent option is 0, which leaves the choice to the daemon.
std::uint32_t count(const arguments& given, std::string_view option, std::uint32_t most) {
    return static_cast<std::uint32_t>(given.number(option, 1, most).value_or(0));
}

std::uint32_t span_ms(const arguments& given, std::string_view option, std::uint32_t least,
                      std::uint32_t most) {
    const auto time = given.quantity(option, parse_time_ms);
    if (time && (*time < least || *time > most)) {
        throw usage_error(
            fmt::format("{} must be from {} to {}", option, format_time_ms(least), format_time_ms(most)));
    }
    return static_cast<std::uint32_t>(time.value_or(0));
}

std::uint32_t page_size(const arguments& given) {
    return static_cast<std::uint32_t>(given.number("--page-size", 1, largest_page).value_or(largest_page));
}

google::protobuf::Timestamp moment(std::string_view option, const std::string& typed) {
    using google::protobuf::util::TimeUtil;
    google::protobuf::Timestamp time;
    if (TimeUtil::FromString(typed, &time) || TimeUtil::FromString(typed + "T00:00:00Z", &time)) {
        return time;
    }
    try {
        // A bare number could be a year, or seconds since 1970.
        if (const auto ago = parse_time_ms(typed); ago != unlimited && !parse_decimal<std::uint64_t>(typed)) {
            const auto then = std::chrono::system_clock::now() - milliseconds(ago);
            return TimeUtil::MillisecondsToTimestamp(
                duration_cast<milliseconds>(then.time_since_epoch()).count());
        }
    } catch (const error&) {  // NOLINT(bugprone-empty-catch): the message below names every form.
    }
    throw usage_error(fmt::format(
        "{} must be a time such as 2026-12-01T08:00:00Z, a date in UTC, or an age such as 2h, not {}", option,
        quote(typed)));
}

template <typename Request>
Request negotiation_request(const arguments& given) {
    Request request;
    *request.mutable_session() = session(given);
    *request.mutable_limits() = limits(given);
    request.set_priority(priority(given));
    request.set_content_type(text(given, "--content-type"));
    return request;
}

}  // namespace

v1::OfferRequest offer_request(const arguments& given) {
    auto request = negotiation_request<v1::OfferRequest>(given);
    *request.mutable_offerer() = party(given, "--from-");
    *request.mutable_answerer() = party(given, "--to-");
    request.set_resource_priority(text(given, "--resource-priority"));
    request.set_port_policy(choice(given, "--port-policy",
                                   {v1::PORT_POLICY_FOLLOW, v1::PORT_POLICY_ZERO, v1::PORT_POLICY_ASSIGN}));
    request.set_group(given.flag("--group").value_or(false));
    return request;
}

v1::AnswerRequest answer_request(const arguments& given) {
    auto request = negotiation_request<v1::AnswerRequest>(given);
    if (const auto key = given.number("--gre-key", 0, largest_gre_key)) {
        request.set_gre_key(static_cast<std::uint32_t>(*key));
    }
    if (const auto key = given.number("--relay-gre-key", 0, largest_gre_key)) {
        request.set_relay_gre_key(static_cast<std::uint32_t>(*key));
    }
    request.set_user(text(given, "--to-user"));
    request.set_final(given.flag("--final").value_or(false));
    request.set_signalling_address(text(given, "--signalling-address"));
    return request;
}

v1::AddMemberRequest add_member_request(const arguments& given) {
    auto request = negotiation_request<v1::AddMemberRequest>(given);
    required_text(given, "--call-id");
    request.set_member(required_text(given, "--member"));
    request.set_user(text(given, "--from-user"));
    request.set_group(given.flag("--group").value_or(false));
    return request;
}

v1::PreEstablishRequest pre_establish_request(const arguments& given) {
    v1::PreEstablishRequest request;
    *request.mutable_session() = session(given);
    request.set_user(text(given, "--from-user"));
    request.set_content_type(text(given, "--content-type"));
    return request;
}

v1::RemoveMemberRequest remove_member_request(const arguments& given) {
    auto request = session_request<v1::RemoveMemberRequest>(given);
    request.set_member(required_text(given, "--member"));
    return request;
}

v1::AttachRequest attach_request(const arguments& given) {
    auto request = session_request<v1::AttachRequest>(given);
    request.mutable_leg()->set_call_id(required_text(given, "--leg-call-id"));
    request.mutable_leg()->set_from_tag(text(given, "--leg-from-tag"));
    *request.mutable_limits() = limits(given);
    request.set_priority(priority(given));
    request.set_member(text(given, "--member"));
    request.set_user(text(given, "--from-user"));
    request.set_group(given.flag("--group").value_or(false));
    return request;
}

v1::SetLimitsRequest limits_request(const arguments& given) {
    auto request = session_request<v1::SetLimitsRequest>(given);
    *request.mutable_limits() = limits(given);
    if (request.limits().ByteSizeLong() == 0) {
        throw usage_error("limit needs at least one limit, such as --max-bytes 10MB or --max-time 5m");
    }
    return request;
}

v1::SetPriorityRequest priority_request(const arguments& given) {
    auto request = session_request<v1::SetPriorityRequest>(given);
    required_text(given, "--priority");
    request.set_priority(priority(given));
    return request;
}

v1::SetGateRequest gate_request(const arguments& given, bool closed) {
    auto request = session_request<v1::SetGateRequest>(given);
    const auto sender = choice(given, "--from", {v1::ROLE_CALLER, v1::ROLE_CALLEE});
    if (sender != v1::ROLE_CALLEE) {
        request.set_closed_from_caller(closed);
    }
    if (sender != v1::ROLE_CALLER) {
        request.set_closed_from_callee(closed);
    }
    return request;
}

v1::ListSessionsRequest list_request(const arguments& given) {
    v1::ListSessionsRequest request;
    request.set_page_size(page_size(given));
    for (const auto* option : {"--user", "--address"}) {
        if (given.value(option) == "") {
            throw usage_error(fmt::format("{} needs a value", option));
        }
    }
    request.set_user(text(given, "--user"));
    request.set_address(text(given, "--address"));
    request.set_state(choice(
        given, "--state", {v1::SESSION_STATE_OFFERED, v1::SESSION_STATE_ACTIVE, v1::SESSION_STATE_BLOCKED}));
    request.set_priority(priority(given));
    return request;
}

v1::ListUsageRecordsRequest usage_request(const arguments& given) {
    v1::ListUsageRecordsRequest request;
    request.set_page_size(page_size(given));
    request.set_after_sequence(
        given.number("--after", 0, std::numeric_limits<std::uint64_t>::max()).value_or(0));
    if (const auto since = given.value("--since")) {
        *request.mutable_since() = moment("--since", *since);
    }
    if (const auto until = given.value("--until")) {
        *request.mutable_until() = moment("--until", *until);
    }
    return request;
}

v1::MeasureRatesRequest rates_request(const arguments& given) {
    v1::MeasureRatesRequest request;
    request.set_interval_ms(span_ms(given, "--interval", 100, 10'000));
    request.set_max_sessions(count(given, "--sessions", 100));
    request.set_order(choice(given, "--sort", {v1::RATE_ORDER_BYTES, v1::RATE_ORDER_PACKETS}));
    return request;
}

v1::CaptureRequest capture_request(const arguments& given) {
    v1::CaptureRequest request;
    request.set_dropped(given.flag("--dropped").value_or(false));
    request.set_drop_reason(given.value("--reason") ? required_text(given, "--reason") : "");
    if (given.value("--call-id") || session(given).ByteSizeLong() != 0) {
        *request.mutable_session() = existing_session(given);
    } else if (!request.dropped() && request.drop_reason().empty()) {
        throw usage_error("capture needs --call-id, --dropped or --reason");
    }
    request.set_max_packets(count(given, "--count", 10'000'000));
    request.set_max_time_ms(span_ms(given, "--duration", 1, 86'400'000));
    request.set_snap_length(count(given, "--snap-length", 2048));
    return request;
}

v1::WatchEventsRequest events_request(const arguments& given) {
    v1::WatchEventsRequest request;
    if (const auto after = given.number("--after", 0, std::numeric_limits<std::uint64_t>::max())) {
        request.set_after_sequence(*after);
    }
    return request;
}

v1::SessionRef existing_session(const arguments& given) {
    required_text(given, "--call-id");
    return session(given);
}

}  // namespace mcrelay::cli
