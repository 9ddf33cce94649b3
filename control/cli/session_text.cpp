#include "control/cli/session_text.hpp"

#include <set>

#include <fmt/format.h>
#include <google/protobuf/util/time_util.h>

#include "common/text.hpp"
#include "common/units.hpp"
#include "control/cli/finding_text.hpp"
#include "control/cli/json.hpp"

namespace mcrelay::cli {
namespace {

std::string to_the_second(google::protobuf::Timestamp time) {
    time.clear_nanos();
    return google::protobuf::util::TimeUtil::ToString(time);
}

std::string state_text(const v1::Session& session) {
    const auto state = word_for(session.state());
    return session.has_end_reason() ? fmt::format("{} ({})", state, word_for(session.end_reason())) : state;
}

std::string limit_text(bool present, std::uint64_t limit, std::string (*format)(std::uint64_t)) {
    return present && limit != unlimited ? format(limit) : "unlimited";
}

std::string summary_text(const v1::Session& session) {
    const auto& limits = session.limits();
    table summary;
    summary.add({"Call-ID", session.call_id()});
    summary.add({"Caller's tag", session.from_tag()});
    summary.add({"Callee's tag", session.to_tag()});
    if (!session.caller_user().empty() || !session.callee_user().empty()) {
        summary.add({"Caller", session.caller_user()});
        summary.add({"Callee", session.callee_user()});
    }
    if (!session.pass().empty()) {
        summary.add({"Pass", session.pass()});
    }
    summary.add({"Session ID", session.id()});
    summary.add({"State", state_text(session) + (session.offer_pending() ? ", with an offer pending" : "")});
    summary.add({"Kind", word_for(session.kind())});
    if (!session.attached_to().empty()) {
        summary.add({"Attached to", session.attached_to()});
    }
    summary.add({"Priority", word_for(session.priority())});
    summary.add({"Created", session.has_created_at() ? to_the_second(session.created_at()) : ""});
    summary.add({"Time used", format_time_ms(session.used_time_ms())});
    summary.add({"Time limit", limit_text(limits.has_max_time_ms(), limits.max_time_ms(), format_time_ms)});
    if (limits.has_max_message_bytes()) {
        summary.add({"Message limit", limit_text(true, limits.max_message_bytes(), exact_bytes)});
    }
    for (const int reached : session.reached_limits()) {
        summary.add({"Limit reached", word_for(*v1::LimitKind_descriptor(), reached)});
    }
    return summary.take_text();
}

std::string traffic_text(const v1::Session& session) {
    const auto& limits = session.limits();
    const auto& caller = session.from_caller();
    const auto& callee = session.from_callee();
    const auto gate = [](const v1::Traffic& traffic) { return traffic.gate_closed() ? "closed" : "open"; };
    table traffic({"DIRECTION", "PACKETS", "USED", "VOLUME LIMIT", "RATE LIMIT", "GATE"});
    traffic.add(
        {"from caller", std::to_string(caller.packets()), exact_bytes(caller.bytes()),
         limit_text(limits.has_max_bytes_from_caller(), limits.max_bytes_from_caller(), exact_bytes),
         limit_text(limits.has_max_rate_from_caller(), limits.max_rate_from_caller(), format_bit_rate),
         gate(caller)});
    traffic.add(
        {"from callee", std::to_string(callee.packets()), exact_bytes(callee.bytes()),
         limit_text(limits.has_max_bytes_from_callee(), limits.max_bytes_from_callee(), exact_bytes),
         limit_text(limits.has_max_rate_from_callee(), limits.max_rate_from_callee(), format_bit_rate),
         gate(callee)});
    traffic.add({"total", std::to_string(caller.packets() + callee.packets()),
                 exact_bytes(session.used_bytes()),
                 limit_text(limits.has_max_bytes(), limits.max_bytes(), exact_bytes),
                 limit_text(limits.has_max_rate(), limits.max_rate(), format_bit_rate)});
    return traffic.take_text();
}

std::string leg_notes(const v1::Leg& leg) {
    std::string notes;
    if (!leg.may_send()) {
        notes += ", may not send";
    }
    if (!leg.latched_address().empty()) {
        notes += ", latched to " + endpoint_text(leg.latched_address(), leg.latched_port());
    }
    if (leg.icmp_errors() != 0) {
        notes += fmt::format(", ICMP errors: {}", leg.icmp_errors());
    }
    return notes.erase(0, 2);
}

std::string media_text(const v1::Session& session) {
    table legs({"MEDIA", "PARTY", "TAG", "TRANSPORT", "INTERFACE", "RELAY", "REMOTE", "KEY", "MTU", "NOTES"});
    for (const auto& media : session.media()) {
        for (const auto& leg : media.legs()) {
            legs.add({std::to_string(media.index()), word_for(leg.role()), leg.tag(),
                      word_for(leg.transport()), leg.interface(),
                      endpoint_text(leg.relay_address(), leg.relay_port()),
                      endpoint_text(leg.remote_address(), leg.remote_port()),
                      leg.has_gre_key() ? std::to_string(leg.gre_key()) : "",
                      leg.mtu() != 0 ? std::to_string(leg.mtu()) : "", leg_notes(leg)});
        }
    }
    return legs.take_text();
}

std::string member_state_text(const v1::Member& member) {
    const auto state = word_for(member.state());
    return member.has_drop_reason() ? fmt::format("{} ({})", state, word_for(member.drop_reason())) : state;
}

std::string members_text(const v1::Session& session) {
    table members({"MEMBER", "PARTY", "STATE", "REMOTE", "SENT", "MESSAGES", "RECEIVED", "MESSAGES",
                   "UNDELIVERED", "USER", "NOTES"});
    for (const auto& member : session.members()) {
        auto notes = fmt::format("{}{}{}", member.attached() ? ", pre-established" : "",
                                 member.may_send() ? "" : ", may not send",
                                 member.may_receive() ? "" : ", may not receive");
        members.add({member.name(), word_for(member.role()), member_state_text(member), member.remote(),
                     exact_bytes(member.sent_bytes()), std::to_string(member.sent_messages()),
                     exact_bytes(member.received_bytes()), std::to_string(member.received_messages()),
                     std::to_string(member.undelivered_messages()), member.user(), notes.erase(0, 2)});
    }
    return members.take_text();
}

// A group has too many for a row.
std::string addresses_text(const v1::Session& session) {
    constexpr std::size_t most_shown = 4;
    std::vector<std::string> addresses;
    std::set<std::string> seen;
    const auto add = [&](const std::string& address) {
        if (!address.empty() && seen.insert(address).second && addresses.size() < most_shown) {
            addresses.push_back(address);
        }
    };
    for (const auto& media : session.media()) {
        for (const auto& leg : media.legs()) {
            add(leg.remote_address());
        }
    }
    for (const auto& member : session.members()) {
        add(member.remote());
    }
    return fmt::format("{}{}", fmt::join(addresses, ","), seen.size() > most_shown ? ",..." : "");
}

}  // namespace

std::string session_text(const v1::Session& session) {
    auto text = summary_text(session) + '\n' + traffic_text(session);
    text += session.media().empty() ? "" : '\n' + media_text(session);
    text += session.members().empty() ? "" : '\n' + members_text(session);
    text += session.findings().empty() ? "" : "\nFINDINGS\n";
    for (const auto& finding : session.findings()) {
        text += "- " + finding_text(finding) + '\n';
    }
    return text;
}

std::string event_line(const v1::Event& event) {
    const auto& session = event.session();
    // Rows come one at a time, so the columns are as wide as their longest words.
    const auto start = fmt::format("{:<6}  {}  {:<16}  ", event.sequence(), to_the_second(event.time()),
                                   word_for(event.type()));
    if (!event.device().empty()) {
        return start + printable(event.device()) + '\n';
    }
    std::string cause;
    if (event.has_limit()) {
        cause = word_for(event.limit());
    } else if (event.has_member()) {
        const auto& member = event.member();
        cause =
            printable(member.name()) + (member.has_drop_reason() ? " " + word_for(member.drop_reason()) : "");
    } else if (session.has_end_reason()) {
        cause = word_for(session.end_reason());
    }
    return fmt::format("{}{:<18}  {}  used {} in {}{}\n", start, cause.empty() ? "-" : cause,
                       printable(session.call_id()), exact_bytes(session.used_bytes()),
                       format_time_ms(session.used_time_ms()),
                       event.has_communication_state() ? "  " + word_for(event.communication_state()) : "");
}

std::string user_or_tag(const v1::Session& session, v1::Role party) {
    const bool is_caller = party == v1::ROLE_CALLER;
    const auto& user = is_caller ? session.caller_user() : session.callee_user();
    return !user.empty() ? user : is_caller ? session.from_tag() : session.to_tag();
}

table session_table() {
    return table({"CALL-ID", "FROM-TAG", "TO-TAG", "PASS", "STATE", "KIND", "PRIORITY", "USED",
                  "VOLUME LIMIT", "TIME", "TIME LIMIT", "CALLER", "CALLEE", "ADDRESSES"});
}

void add_session_row(table& sessions, const v1::Session& session) {
    const auto& limits = session.limits();
    sessions.add({session.call_id(), session.from_tag(), session.to_tag(), session.pass(),
                  state_text(session), word_for(session.kind()), word_for(session.priority()),
                  format_bytes(session.used_bytes()),
                  limit_text(limits.has_max_bytes(), limits.max_bytes(), format_bytes),
                  format_time_ms(session.used_time_ms()),
                  limit_text(limits.has_max_time_ms(), limits.max_time_ms(), format_time_ms),
                  session.caller_user(), session.callee_user(), addresses_text(session)});
}

}  // namespace mcrelay::cli
