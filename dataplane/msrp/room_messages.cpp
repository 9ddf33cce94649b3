#include <algorithm>
#include <utility>

#include "common/text.hpp"
#include "dataplane/msrp/frame_reader.hpp"
#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t most_open_messages = 64;
// Of those whose "$" has come before some other chunk.
constexpr std::size_t most_ended_messages = 256;
constexpr byte_count least_policed_size = 20;

std::string_view header_for(failure_report failures) {
    return failures == failure_report::yes  ? ""
           : failures == failure_report::no ? "Failure-Report: no\r\n"
                                            : "Failure-Report: partial\r\n";
}

bool is_short_data(const frame_head& head) {
    constexpr std::string_view type = "multipart/mixed";
    return equals_ignoring_case(head.content_type.substr(0, type.size()), type);
}

// The largest size that the message is declared or seen to have.
byte_count extent_of(const byte_range& declared, byte_count last_position) {
    const auto known = [](byte_count size) { return size == unknown_size ? 0 : size; };
    return std::max({last_position, known(declared.last), known(declared.total)});
}

// Without a body only the end of a message means anything, and a SEND that binds looks like one.
bool is_worth_passing(const frame_head& head, const chunk_piece& piece, bool is_new) {
    const bool is_early_end = piece.flag == '$' && head.range.first > 1 && !head.message_id.empty();
    return !piece.body.empty() ||
           (piece.ends_message() && (!is_new || !head.content_type.empty() || is_early_end));
}

}  // namespace

bool room::receives(const member& one, const open_message& message) {
    return one.link != nullptr && &one != message.sender && one.rules.may_receive &&
           one.joined_after < message.number;
}

std::optional<refusal> room::barrier_for(const member& sender) const {
    const side from = sender.rules.role;
    if (!sender.rules.may_send) {
        return refusal::not_allowed;
    }
    if (shared_.now >= terms_.metered->meter.deadline.load(std::memory_order_relaxed)) {
        return refusal::time_limit;
    }
    // A rate of zero would hold the sender back for good.
    if (terms_.gate_closed[from] || terms_.metered->policer.is_shut(from)) {
        return refusal::gate_closed;
    }
    return std::nullopt;
}

// In the fast path's order, with the volume last so that nothing refused is counted.
std::optional<refusal> room::judge(member& sender, const open_message& message, byte_count size,
                                   byte_count extent, byte_count head_cost) {
    auto& meter = terms_.metered->meter;
    const side from = sender.rules.role;
    if (const auto barrier = barrier_for(sender)) {
        return barrier;
    }
    if (std::max(extent, message.passed + size) > terms_.message_bytes) {
        return refusal::message_size;
    }
    if (std::ranges::none_of(members_, [&](const auto& each) { return receives(*each, message); })) {
        return refusal::no_receiver;
    }
    if (!sender.unpaid.covers(head_cost, size, shared_.now)) {
        return refusal::allowance;
    }
    // What is still to come must fit too, or the volume would go on a message that cannot be finished.
    const byte_count remainder = extent - std::min(extent, message.next_position - 1);
    const auto [admitted, crossed] = meter.volume.admit_part(from, size, remainder, shared_.warn_percent);
    if (crossed) {
        shared_.crossed.push_back(terms_.metered->id);
    }
    if (!admitted) {
        return refusal::volume_limit;
    }

    meter.packets_from[from].fetch_add(1, std::memory_order_relaxed);
    return std::nullopt;
}

// Refused messages, and those that have had their end, are remembered only while there is room.
bool room::make_room_for(const member& sender, bool has_end) {
    struct tally {
        std::size_t count = 0;
        std::optional<open_messages::iterator> oldest_spare;
    };
    tally unended;
    tally ended;
    for (auto entry = open_.begin(); entry != open_.end(); ++entry) {
        const auto& message = entry->second;
        if (message.sender != &sender) {
            continue;
        }
        auto& [count, oldest] = message.end ? ended : unended;
        ++count;
        if ((message.is_stopped || message.end) && (!oldest || message.number < (*oldest)->second.number)) {
            oldest = entry;
        }
    }
    if (ended.count >= most_ended_messages) {
        open_.erase(*ended.oldest_spare);
    }
    if (has_end || unended.count < most_open_messages) {
        return true;
    }
    if (unended.oldest_spare) {
        open_.erase(*unended.oldest_spare);
    }
    return unended.oldest_spare.has_value();
}

std::optional<refused> room::forward(member& sender, const frame_head& head, chunk_piece piece) {
    const byte_count first = head.range.first + piece.offset;
    auto entry = open_.find(head.message_id);
    if (entry != open_.end() && entry->second.sender != &sender) {
        return refused{refusal::too_many_messages};
    }
    if (entry != open_.end() && entry->second.is_stopped && first == 1) {
        open_.erase(std::exchange(entry, open_.end()));
    }
    const bool is_new = entry == open_.end();
    if (!is_worth_passing(head, piece, is_new)) {
        return std::nullopt;
    }
    if (is_new && first > 1 && sender.link->is_cut_off(head.message_id)) {
        return refused{refusal::stopped, true};
    }
    open_message whole{.sender = &sender,
                       .number = message_count_ + 1,
                       .failures = head.failures,
                       .may_be_resumed = sender.is_restored && first > 1};
    if (is_new && piece.flag == '$') {
        whole.end = first + piece.body.size() - 1;
    }
    if (is_new && (whole.end ? first > 1 : !piece.ends_message())) {
        if (!make_room_for(sender, whole.end.has_value())) {
            return refused{refusal::too_many_messages};
        }
        entry = open_.emplace(head.message_id, whole).first;
    }
    message_count_ += is_new ? 1 : 0;
    const byte_count size = piece.body.size();
    const auto verdict = pass_on(sender, head, piece, entry == open_.end() ? whole : entry->second);
    if (entry != open_.end() && verdict) {
        abort(*entry);
    } else if (entry != open_.end() && !entry->second.is_stopped) {
        entry->second.seen.add(first, size);
        if (piece.flag == '#' || entry->second.is_complete()) {
            open_.erase(entry);
        }
    }
    return verdict;
}

std::optional<refused> room::pass_on(member& sender, const frame_head& head, chunk_piece piece,
                                     open_message& message) {
    const byte_count size = piece.body.size();
    const byte_count first = head.range.first + piece.offset;
    const byte_count last = first + size - 1;
    if (message.is_stopped) {
        return size == 0 ? std::nullopt : std::optional(refused{refusal::stopped, true});
    }
    const auto extent = extent_of(head.range, last);
    const bool is_whole = first == 1 && piece.ends_message();
    message.next_position = first;
    const auto head_cost = allowance::cost_of_chunk(head);
    // The end of a message that has passed is never refused, even at the limit. It may lose its headers.
    const bool only_ends = size == 0 && message.passed > 0 && (!message.end || piece.flag == '#');
    const bool is_bare =
        only_ends && (barrier_for(sender) || !sender.unpaid.covers(head_cost, 0, shared_.now));
    if (const auto reason = only_ends ? std::nullopt : judge(sender, message, size, extent, head_cost)) {
        return refused{*reason, message.passed > 0 || (!is_whole && !is_short_data(head))};
    }
    message.passed += size;
    message.next_position += size;
    message.is_bulk = message.is_bulk || std::max(extent, message.passed) > frame_reader::largest_piece;
    message.total = piece.flag == '$' ? last : head.range.total < last ? unknown_size : head.range.total;
    message.end = piece.flag == '$' ? last : message.end;

    auto load = wrap(sender, head, message);
    load->range = {first, last, message.total};
    load->has_body = size > 0 || !head.content_type.empty();
    load->flag = piece.ends_message() ? piece.flag : '+';
    load->is_in_parts = !is_whole;
    load->body = std::move(piece.body);
    if (is_bare) {
        load->headers = header_for(head.failures);
        load->has_body = false;
    }
    count(sender, *load, is_bare ? 0 : head_cost);
    fan_out(load, message);
    return std::nullopt;
}

void room::count(member& sender, const parcel& load, byte_count head_cost) {
    const byte_count size = load.body.size();
    sender.unpaid.spend(head_cost, size);
    // Headers cost no volume, but must not escape the rate.
    terms_.metered->policer.take(sender.rules.role, std::max({size, head_cost, least_policed_size}),
                                 shared_.now);
    sender.account->usage.sent_bytes += size;
    shared_.counters.bytes += size;
    if (load.flag == '$') {
        ++sender.account->usage.sent_messages;
        ++shared_.counters.messages;
    }
}

std::shared_ptr<parcel> room::wrap(const member& sender, const frame_head& head,
                                   const open_message& message) const {
    auto load = std::make_shared<parcel>();
    load->sender = sender.link->weak_from_this();
    load->message_id = head.message_id;
    load->failures = head.failures;
    load->is_bulk = message.is_bulk;
    load->is_for_group = kind_ == room_kind::group;
    load->wants_success_report = head.wants_success_report;
    auto& headers = load->headers;
    headers.reserve(head.other_headers.size() + head.content_type.size() + 64);
    headers.append(load->is_for_group ? "" : head.success_header).append(head.other_headers);
    if (!head.content_type.empty()) {
        headers.append("Content-Type: ").append(head.content_type).append("\r\n");
    }
    return load;
}

void room::fan_out(const std::shared_ptr<parcel>& load, const open_message& message) {
    for (const auto& each : members_) {
        if (receives(*each, message)) {
            each->unpaid.expect_reports(load->message_id, load->body.size(), load->wants_success_report);
            each->link->push({load, each});
        }
    }
    if (kind_ != room_kind::group || load->is_signal()) {
        return;
    }
    for (const auto& each : members_) {
        if (receives(*each, message) && each->link->backlog_cost() > shared_.settings.member_backlog) {
            give_up_on(*each, member_drop::slow);
        }
    }
}

// It may be about a message from before a restart, but it may as well be data in disguise.
std::optional<refusal> room::judge_unexpected_report(member& sender, const frame_head& head) {
    const side from = sender.rules.role;
    if (const auto barrier = barrier_for(sender)) {
        return barrier;
    }
    const limit_set reached = terms_.metered->meter.volume.glance().marks.reached;
    if ((reached & (bit_of(limit_kind::volume) | bit_of(volume_from(from)))) != 0) {
        return refusal::volume_limit;
    }
    const auto cost = allowance::cost_of_unexpected_report(head);
    if (!sender.unpaid.covers(cost, 0, shared_.now) ||
        !terms_.metered->policer.admit(from, cost, shared_.now)) {
        return refusal::allowance;
    }
    sender.unpaid.spend(cost, 0);
    return std::nullopt;
}

std::optional<refusal> room::forward_report(member& sender, const frame_head& head) {
    if (kind_ == room_kind::group) {
        return std::nullopt;
    }
    if (!sender.unpaid.take_expected_report(head.message_id)) {
        if (const auto reason = judge_unexpected_report(sender, head)) {
            return reason;
        }
    }
    for (const auto& each : members_) {
        // Holding the sender of a REPORT back would hold up its responses too.
        if (each->link != nullptr && each.get() != &sender &&
            each->link->backlog_cost() < shared_.settings.member_backlog) {
            each->link->push(
                {std::make_shared<parcel>(parcel{
                     .message_id = std::string(head.message_id), .range = head.range, .report = head.status}),
                 each});
        }
    }
    return std::nullopt;
}

std::shared_ptr<parcel> room::abort_of(const std::string& message_id, const open_message& message) {
    return std::make_shared<parcel>(parcel{.message_id = message_id,
                                           .headers = std::string(header_for(message.failures)),
                                           .range = {.first = message.next_position, .total = message.total},
                                           .flag = '#',
                                           .is_bulk = message.is_bulk});
}

void room::abort(open_messages::value_type& entry) {
    auto& [id, message] = entry;
    if (!std::exchange(message.is_stopped, true) && message.passed > 0) {
        fan_out(abort_of(id, message), message);
    }
}

void room::abort_messages_of(const member& sender) {
    for (auto& entry : open_) {
        if (entry.second.sender == &sender && !entry.second.may_be_complete()) {
            abort(entry);
        }
    }
}

void room::abort_message(const member& sender, std::string_view message_id) {
    if (const auto entry = open_.find(message_id); entry != open_.end() && entry->second.sender == &sender) {
        abort(*entry);
    }
}

void room::stop_message(const member& sender, std::string_view message_id) {
    if (const auto entry = open_.find(message_id); entry != open_.end() && entry->second.sender == &sender) {
        entry->second.is_stopped = true;
    }
}

bool room::holds_back(const member& sender) const {
    const auto& policer = terms_.metered->policer;
    if (!policer.has_room(sender.rules.role, shared_.now) && !policer.is_shut(sender.rules.role)) {
        return true;
    }
    bool has_receiver = false;
    for (const auto& each : members_) {
        if (each->link != nullptr && each.get() != &sender && each->rules.may_receive) {
            if (!each->link->is_congested()) {
                return false;
            }
            has_receiver = true;
        }
    }
    return has_receiver;
}

}  // namespace mcrelay::dataplane::msrp
