#include "dataplane/msrp/backlog.hpp"

#include <algorithm>

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t most_stopped = 64;

}  // namespace

void backlog::push(delivery next) {
    parcel& load = *next.load;
    if (load.range.first == 1 && !load.is_signal()) {
        std::erase(stopped_, load.message_id);
    }
    ++load.queued;
    ++load.unsettled;
    cost_ += load.cost();
    lanes_[load.is_bulk ? 1 : 0].waiting.push_back(std::move(next));
}

delivery backlog::pop(lane& from, output* borrower) {
    auto first = std::move(from.waiting.front());
    from.waiting.pop_front();
    from.written = 0;
    cost_ -= first.load->cost();
    if (--first.load->queued == 0) {
        if (borrower != nullptr) {
            borrower->keep(std::move(first.load->body));
        }
        std::string().swap(first.load->body);
        std::string().swap(first.load->headers);
    }
    return first;
}

void backlog::discard_first(status_code status) {
    if (const auto lost = pop(first_lane()); !lost.load->is_signal()) {
        lost.fail(status, shared_);
    }
}

std::optional<transaction> backlog::write_next(output& out, const message_leg_rules& leg, std::size_t most) {
    lane& from = first_lane();
    parcel& load = *from.waiting.front().load;
    if (load.report != 0) {
        write_report(out.text(), leg, load.message_id, load.range, load.report);
        pop(from);
        return std::nullopt;
    }
    if (std::ranges::count(stopped_, load.message_id) > 0) {
        discard_first(stop_sending);
        return std::nullopt;
    }
    const auto body = std::string_view(load.body).substr(from.written, most);
    const bool is_last = from.written + body.size() == load.body.size();
    transaction written{.size = static_cast<std::uint32_t>(body.size()), .ends_parcel = is_last};
    const outgoing_chunk chunk{.message_id = load.message_id,
                               .range = {.first = load.range.first + from.written, .total = load.range.total},
                               .headers = load.headers,
                               .flag = is_last ? load.flag : '+'};
    written.id = load.has_body ? write_send(out, leg, chunk, body) : write_bodiless(out.text(), leg, chunk);
    from.written += body.size();
    load.unsettled += is_last ? 0 : 1;
    load.is_in_parts = load.is_in_parts || !is_last;
    written.subject = is_last ? pop(from, &out) : from.waiting.front();
    return load.is_signal() ? std::nullopt : std::optional(std::move(written));
}

bool backlog::stop(const std::string& message_id) {
    if (std::ranges::count(stopped_, message_id) > 0) {
        return false;
    }
    if (stopped_.size() == most_stopped) {
        stopped_.erase(stopped_.begin());
    }
    stopped_.push_back(message_id);
    return true;
}

void backlog::fail_all(status_code status) {
    while (!empty()) {
        discard_first(status);
    }
}

}  // namespace mcrelay::dataplane::msrp
