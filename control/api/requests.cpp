#include "control/api/requests.hpp"

#include <google/protobuf/util/time_util.h>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control::api {
namespace {

constexpr std::size_t usual_page_size = 100;
constexpr std::size_t largest_page_size = 1000;

template <typename Value>
std::optional<Value> given(bool is_present, Value value) {
    return is_present ? std::optional(value) : std::nullopt;
}

// The API's enums are ours in the same order, after a value for "unspecified".
template <typename Enum>
std::optional<Enum> decode_enum(int value, Enum last, std::string_view field) {
    if (value < 0 || value > static_cast<int>(last) + 1) {
        fail(error_kind::invalid_input, "{} cannot be {}", field, value);
    }
    return value == 0 ? std::nullopt : std::optional(static_cast<Enum>(value - 1));
}

std::optional<ip_address> decode_address(const std::string& text, std::string_view field) {
    if (text.empty()) {
        return std::nullopt;
    }
    const auto address = ip_address::parse(text);
    if (!address || address->is_unspecified()) {
        fail(error_kind::invalid_input, "{} {} is not an IP address", field, quote(text));
    }
    return address;
}

std::optional<ip_prefix> decode_prefix(const std::string& text) {
    if (text.empty()) {
        return std::nullopt;
    }
    const auto address = ip_address::parse(text);
    const auto prefix = address ? ip_prefix{*address, static_cast<unsigned>(address->bytes().size() * 8)}
                                : ip_prefix::parse(text);
    if (!prefix) {
        fail(error_kind::invalid_input, "address {} is neither an IP address nor a prefix", quote(text));
    }
    return prefix;
}

std::chrono::sys_time<milliseconds> decode_time(const google::protobuf::Timestamp& time,
                                                std::string_view field) {
    using google::protobuf::util::TimeUtil;
    const std::chrono::nanoseconds fraction(time.nanos());
    if (time.seconds() < TimeUtil::kTimestampMinSeconds || time.seconds() > TimeUtil::kTimestampMaxSeconds ||
        fraction.count() < 0 || fraction >= std::chrono::seconds(1)) {
        fail(error_kind::invalid_input, "{} is not a time from the year 1 to 9999", field);
    }
    return std::chrono::sys_seconds(std::chrono::seconds(time.seconds())) +
           std::chrono::ceil<milliseconds>(fraction);
}

std::size_t decode_page_size(std::size_t size) {
    return size == 0 ? usual_page_size : std::min(size, largest_page_size);
}

std::uint64_t decode_token(const std::string& token) {
    const auto position = token.empty() ? 0 : parse_decimal<std::uint64_t>(token);
    if (!position) {
        fail(error_kind::invalid_input, "page_token {} did not come from this relay", quote(token));
    }
    return *position;
}

party_options decode_party(const v1::PartyOptions& message) {
    return {
        .interface = message.interface(),
        .format = decode_enum(message.format(), transport::gre_in_udp, "format"),
        .family = decode_enum(message.family(), ip_family::v6, "family"),
        .latch = decode_enum(message.latching(), latching::signalling_address, "latching"),
        .signalling_address = decode_address(message.signalling_address(), "signalling_address"),
        .expected_address = decode_address(message.expected_address(), "expected_address"),
        .hide_topology = given(message.has_hide_topology(), message.hide_topology()),
        .user = message.user(),
    };
}

template <typename Message>
std::optional<priority_class> decode_priority(const Message& message) {
    return decode_enum(message.priority(), priority_class::emergency, "priority");
}

template <typename Message>
negotiation_request decode_negotiation(const Message& message) {
    return {decode(message.session()), message.body(), message.content_type(), decode(message.limits()),
            decode_priority(message)};
}

template <typename Message>
negotiation_request decode_joining(const Message& message) {
    auto request = decode_negotiation(message);
    request.user = message.user();
    return request;
}

}  // namespace

session_ref decode(const v1::SessionRef& message) {
    return {message.call_id(), message.from_tag(), message.to_tag(), message.pass(), message.via_branch()};
}

limit_changes decode(const v1::Limits& message) {
    return {
        .bytes = given(message.has_max_bytes(), message.max_bytes()),
        .bytes_from = {given(message.has_max_bytes_from_caller(), message.max_bytes_from_caller()),
                       given(message.has_max_bytes_from_callee(), message.max_bytes_from_callee())},
        .time_ms = given(message.has_max_time_ms(), message.max_time_ms()),
        .message_bytes = given(message.has_max_message_bytes(), message.max_message_bytes()),
        .rate = given(message.has_max_rate(), message.max_rate()),
        .rate_from = {given(message.has_max_rate_from_caller(), message.max_rate_from_caller()),
                      given(message.has_max_rate_from_callee(), message.max_rate_from_callee())},
    };
}

offer_request decode(const v1::OfferRequest& message) {
    auto common = decode_negotiation(message);
    common.resource_priority = message.resource_priority();
    return {std::move(common), decode_party(message.offerer()), decode_party(message.answerer()),
            decode_enum(message.port_policy(), port_policy::assign, "port_policy"), message.group()};
}

answer_request decode(const v1::AnswerRequest& message) {
    return {decode_joining(message), given(message.has_gre_key(), message.gre_key()),
            given(message.has_relay_gre_key(), message.relay_gre_key()), message.final(),
            decode_address(message.signalling_address(), "signalling_address")};
}

member_request decode(const v1::AddMemberRequest& message) {
    return {decode_joining(message), message.member(), message.group()};
}

negotiation_request decode(const v1::PreEstablishRequest& message) {
    return {.ref = decode(message.session()),
            .body = message.body(),
            .content_type = message.content_type(),
            .user = message.user()};
}

attach_request decode(const v1::AttachRequest& message) {
    return {{.ref = decode(message.session()),
             .limits = decode(message.limits()),
             .priority = decode_priority(message),
             .user = message.user()},
            decode(message.leg()),
            message.member(),
            message.group()};
}

priority_class decode(const v1::SetPriorityRequest& message) {
    const auto level = decode_priority(message);
    if (!level) {
        fail(error_kind::invalid_input, "the request has no priority");
    }
    return *level;
}

per_side<std::optional<bool>> decode(const v1::SetGateRequest& message) {
    return {given(message.has_closed_from_caller(), message.closed_from_caller()),
            given(message.has_closed_from_callee(), message.closed_from_callee())};
}

session_filter decode(const v1::ListSessionsRequest& message) {
    return {message.user(), decode_prefix(message.address()),
            decode_enum(message.state(), session_state::blocked, "the state of a live session"),
            decode_priority(message)};
}

usage_query decode(const v1::ListUsageRecordsRequest& message) {
    usage_query query{
        .after_sequence = std::max(message.after_sequence(), decode_token(message.page_token())),
        .most = decode_page_size(message.page_size()),
        .is_first_page = message.page_token().empty()};
    query.since = message.has_since() ? decode_time(message.since(), "since") : query.since;
    query.until = message.has_until() ? decode_time(message.until(), "until") : query.until;
    if (query.since > query.until) {
        fail(error_kind::invalid_input, "since is later than until");
    }
    return query;
}

std::uint64_t decode(const v1::BackupRequest& message) {
    return decode_token(message.page_token());
}

address_plan decode(const v1::PreviewRestartRequest& message) {
    const auto addresses_in = [](const auto& texts) {
        std::vector<ip_address> addresses;
        for (const auto& text : texts) {
            const auto address = ip_address::parse(text);
            if (!address) {
                fail(error_kind::invalid_input, "{} is not an IP address", quote(text));
            }
            addresses.push_back(*address);
        }
        return addresses;
    };
    const auto port_in = [](std::uint32_t value, std::string_view field) {
        return static_cast<std::uint16_t>(bounded(value, field, {.most = UINT16_MAX}));
    };
    return {{addresses_in(message.addresses())},
            port_in(message.first_port(), "first_port"),
            port_in(message.last_port(), "last_port"),
            addresses_in(message.msrp_addresses()),
            port_in(message.msrp_port(), "msrp_port")};
}

rate_query decode(const v1::MeasureRatesRequest& message, std::function<bool()> is_cancelled) {
    enum class order { bytes, packets };
    return {milliseconds(
                bounded(message.interval_ms(), "interval_ms", {.usual = 1000, .least = 100, .most = 10'000})),
            bounded(message.max_sessions(), "max_sessions", {.usual = 20, .most = 100}),
            decode_enum(message.order(), order::packets, "order") == order::packets, std::move(is_cancelled)};
}

std::uint32_t bounded(std::uint32_t value, std::string_view field, number_range range) {
    if (value != 0 && (value < range.least || value > range.most)) {
        fail(error_kind::invalid_input, "{} must be from {} to {}, not {}", field, range.least, range.most,
             value);
    }
    return value == 0 ? range.usual : value;
}

std::size_t page_size_of(const v1::ListSessionsRequest& message) {
    return decode_page_size(message.page_size());
}

session_id page_start_of(const v1::ListSessionsRequest& message) {
    return decode_token(message.page_token());
}

}  // namespace mcrelay::control::api
