#include "dataplane/msrp/outbox.hpp"

#include <algorithm>
#include <utility>

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t most_awaited = 4096;
// While the relay does not read, responses queue behind the peer's own chunks. Two peers that both
// send would then wait for each other, so more may be open than any socket buffers hold.
constexpr std::size_t most_awaited_unread = 65'536;

}  // namespace

void outbox::schedule(leg& busy) {
    if (!std::exchange(busy.is_scheduled, true)) {
        round_.insert(
            busy.priority() == priority_class::normal
                ? round_.end()
                : std::ranges::find_if(round_,
                                       [&](const leg* other) { return other->priority() < busy.priority(); }),
            &busy);
    }
}

void outbox::unschedule(leg& gone) {
    if (gone.is_scheduled && std::erase(round_, &gone) > 0) {
        gone.is_scheduled = false;
    }
}

void outbox::produce(output& out, std::size_t window, instant listened, bool is_listening) {
    const auto start = out.size();
    out.text().append(replies_);
    replies_.clear();
    if (replies_.capacity() > 1024) {
        replies_.shrink_to_fit();
    }
    while (!round_.empty() && out.size() - start < window &&
           awaited_.size() < (is_listening ? most_awaited : most_awaited_unread)) {
        leg& next = *round_.front();
        round_.pop_front();
        next.is_scheduled = false;
        if (next.backlog_cost() == 0 || next.is_paused()) {
            continue;
        }
        if (auto sent = next.write_next(out, window)) {
            follow(std::move(*sent), listened);
        }
        if (next.backlog_cost() > 0) {
            schedule(next);
        }
    }
}

void outbox::follow(transaction sent, instant listened) {
    const auto failures = sent.subject.load->failures;
    if (failures == failure_report::yes) {
        awaited_.push_back({std::move(sent), listened});
        return;
    }
    sent.subject.succeed(sent.size, sent.ends_parcel);
    if (failures == failure_report::partial) {
        if (unanswered_.size() == most_awaited) {
            unanswered_.pop_front();
        }
        unanswered_.push_back({std::move(sent), listened});
    }
}

bool outbox::settle(const frame_head& response) {
    const auto id = parse_transaction(response.transaction);
    const bool was_full = awaited_.size() >= most_awaited;
    const bool is_good = response.status / 100 == 2;
    for (auto* open : {&awaited_, &unanswered_}) {
        const auto found =
            std::ranges::find_if(*open, [&](const awaited& each) { return each.sent.id == id; });
        if (found == open->end()) {
            continue;
        }
        const auto sent = std::move(found->sent);
        open->erase(found);

        if (!is_good) {
            sent.subject.load->unsettled += open == &unanswered_ ? 1 : 0;
            sent.subject.fail(response.status, shared_);
        } else if (open == &awaited_) {
            sent.subject.succeed(sent.size, sent.ends_parcel);
        }

        return was_full;
    }
    return false;
}

bool outbox::expire(instant listened) {
    const auto before = awaited_.size();
    const auto is_due = [&](const std::deque<awaited>& open) {
        return !open.empty() && open.front().at + shared_.settings.timeout <= listened;
    };
    for (; is_due(awaited_); awaited_.pop_front()) {
        awaited_.front().sent.subject.fail(timed_out, shared_);
    }
    while (is_due(unanswered_)) {
        unanswered_.pop_front();
    }
    return awaited_.size() < before;
}

}  // namespace mcrelay::dataplane::msrp
