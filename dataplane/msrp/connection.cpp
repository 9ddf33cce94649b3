#include "dataplane/msrp/connection.hpp"

#include <utility>

#include "common/log.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

// A peer that does not read its responses gets no more of its requests read.
constexpr std::size_t most_unsent_replies = 256 * 1024UL;

}  // namespace

connection::connection(context& shared, const directory& legs, const tls_identity& identity,
                       const ip_endpoint& remote)
    : shared_(shared),
      remote_(remote),
      layers_(identity, legs, remote, shared.settings.require_client_certificate),
      inbox_(shared, legs, *this),
      outbox_(shared),
      clock_read_at_(shared.now),
      bound_at_(shared.now) {}

connection::~connection() = default;

void connection::close(close_reason reason) {
    if (!closed_as_) {
        closed_as_ = reason;
        wake();
    }
}

void connection::close_if_only_for(const leg& only) {
    if (legs_.size() == 1 && *legs_.begin() == &only) {
        close(close_reason::stalled);
    }
}

void connection::finish() {
    const auto reason = static_cast<std::size_t>(closed_as_.value_or(close_reason::hung_up));
    ++shared_.counters.closed[reason];
    log::debug("MSRP connection with {} closed: {}", remote_.to_string(), close_reason_names[reason]);
    inbox_.abandon();
    while (!legs_.empty()) {
        (*legs_.begin())->release(*this);
    }
    outbox_.fail_all();
}

// A shared connection keeps the highest class that it has carried.
void connection::follow_class_of(const leg& carried) {
    const auto level = legs_.size() == 1
                           ? carried.priority()
                           : std::max(carried.priority(), class_.value_or(priority_class::normal));
    if (std::exchange(class_, level) != level) {
        mark(shared_.priority.classes[level].dscp.value_or(0));
    }
}

void connection::add(leg& carried) {
    legs_.insert(&carried);
    follow_class_of(carried);
    has_had_legs_ = true;
}

void connection::remove(leg& gone) {
    legs_.erase(&gone);
    outbox_.unschedule(gone);
    bound_at_ = shared_.now;
}

void connection::schedule(leg& busy) {
    follow_class_of(busy);
    outbox_.schedule(busy);
    wake();
}

std::string& connection::replies() {
    wake();
    return outbox_.replies();
}

bool connection::has_room_for_reports() const {
    return outbox_.reply_bytes() < 4 * most_unsent_replies;
}

void connection::settle(const frame_head& response) {
    if (outbox_.settle(response)) {
        wake();
    }
}

void connection::open_for(leg& wanted) {
    opened_for_.push_back(wanted.weak_from_this());
    bind_chosen_legs();
}

void connection::note_open(bool by_relay, bool uses_tls, const std::string& server_name) {
    is_open_ = true;
    if (by_relay) {
        layers_.begin_as_client(uses_tls, server_name);
    }
    bind_chosen_legs();
}

void connection::bind_chosen_legs() {
    if (!is_open_ || !layers_.is_ready()) {
        return;
    }
    if (leg* nominated = layers_.take_nomination()) {
        nominated->move_to(*this);
    }
    bool is_distrusted = false;
    for (const auto& each : std::exchange(opened_for_, {})) {
        const auto wanted = each.lock();
        if (!wanted || wanted->home() != nullptr || !wanted->is_found_at(remote_)) {
            continue;
        }
        if (!may_carry(*wanted)) {
            is_distrusted = true;
            continue;
        }
        write_greeting(replies(), wanted->rules());
        wanted->move_to(*this);
    }
    if (is_distrusted && legs_.empty()) {
        close(close_reason::tls_failed);
    }
}

bool connection::wants_input() const {
    return !is_closing() && !inbox_.is_waiting() &&
           outbox_.reply_bytes() + layers_.unsent() < most_unsent_replies;
}

void connection::keep_time() {
    const auto elapsed = shared_.now - std::exchange(clock_read_at_, shared_.now);
    listened_ += std::exchange(is_listening_, wants_input()) ? elapsed : instant::duration{};
}

void connection::receive(std::string_view bytes) {
    auto plain = layers_.unwrap(bytes);
    bind_chosen_legs();
    digest(plain);
}

void connection::digest(std::string_view plain) {
    keep_time();
    const bool was_between_frames = inbox_.is_between_frames();
    inbox_.receive(plain);
    if (unread_.empty()) {
        unread_ = plain;
    } else {
        read_from_ = unread_.size() - plain.size();
    }
    if (read_from_ == unread_.size()) {
        std::string().swap(unread_);
        read_from_ = 0;
    }
    if (std::exchange(progress_, inbox_.progress()) != inbox_.progress() || was_between_frames) {
        progress_at_ = listened_;
    }
    if (const auto failure = layers_.failure(); failure && !inbox_.is_waiting()) {
        close(*failure);
    }
    keep_time();
}

void connection::resume() {
    if (inbox_.is_waiting()) {
        digest(std::string_view(unread_).substr(read_from_));
    }
}

void connection::produce(output& out, std::size_t window) {
    keep_time();
    thread_local output plain(false);
    plain.clear();
    // What is still queued stays with its leg, for another connection.
    outbox_.produce(layers_.is_plain() ? out : plain, is_closing() ? 0 : window, listened_, is_listening_);
    layers_.wrap(plain.text(), out.text());
    if (is_closing()) {
        layers_.say_goodbye();
        layers_.wrap({}, out.text());
    }
    if (out.size() > 0 && !std::exchange(has_written_, true)) {
        taken_at_ = shared_.now;
    }
}

void connection::check_timeouts() {
    keep_time();
    const auto& settings = shared_.settings;
    if (has_written_) {
        const auto [taken, has_more] = measure_backflow();
        taken_at_ = std::exchange(taken_, taken) != taken ? shared_.now : taken_at_;
        has_written_ = has_more;
    }
    // On a slow link a response is not late while its request is still on the way.
    if (!has_written_ && outbox_.expire(listened_)) {
        wake();
    }
    if (has_written_ && shared_.now - taken_at_ >= settings.timeout) {
        close(close_reason::stalled);
    } else if (!inbox_.is_between_frames() && listened_ - progress_at_ >= settings.timeout) {
        close(close_reason::trickle);
    } else if (is_unbound() && shared_.now - bound_at_ >= settings.bind_timeout) {
        close(is_open_ ? close_reason::unbound : close_reason::hung_up);
    }
}

}  // namespace mcrelay::dataplane::msrp
