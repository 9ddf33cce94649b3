#include "dataplane/msrp/inbox.hpp"

#include <algorithm>
#include <utility>

#include "common/msrp_uri.hpp"
#include "dataplane/msrp/connection.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

status_code status_of(refused verdict) {
    switch (verdict.reason) {
    case refusal::malformed:
        return 400;
    case refusal::no_session:
        return 481;
    case refusal::bound_elsewhere:
        return 506;
    case refusal::unknown_method:
        return 501;
    default:
        return verdict.reason >= refusal::gate_closed && verdict.is_midway ? stop_sending : 403;
    }
}

}  // namespace

void inbox::receive(std::string_view& input) {
    if (hold_until_) {
        begin_frame();
    }
    if (held_back_) {
        held_back_ = must_wait();
    }
    while (!is_waiting() && !wire_.is_closing()) {
        const auto before = input.size();
        const auto step = reader_.next(input);
        bytes_ += before - input.size();
        switch (step) {
        case frame_reader::step::more:
            return;
        case frame_reader::step::head:
            begin_frame();
            break;
        case frame_reader::step::piece:
            frames_ += reader_.flag() != 0 ? 1 : 0;
            take_piece();
            break;
        case frame_reader::step::oversized_head:
            wire_.close(close_reason::oversized_head);
            break;
        case frame_reader::step::not_msrp:
            wire_.close(close_reason::not_msrp);
            break;
        }
    }
}

void inbox::begin_frame() {
    const auto& head = reader_.head();
    skips_frame_ = true;
    offset_ = 0;
    if (head.kind == frame_kind::response) {
        wire_.settle(head);
        return;
    }
    if (head.to_path.empty() || head.from_path.empty()) {
        wire_.close(close_reason::not_msrp);
        return;
    }
    auto sender = sender_.lock();
    if (!sender || sender->is_retired || head.to_path != sender->rules().shown_path ||
        head.from_path != sender->rules().party_path) {
        leg* found = legs_.find(head.to_path, head.from_path);
        sender_ = sender = found == nullptr ? nullptr : found->shared_from_this();
    }
    if ((!sender || depends_on_answer(*sender)) && may_hold()) {
        return;
    }
    hold_until_.reset();
    if (const auto reason = sender ? admit(*sender) : refusal::no_session) {
        refuse({*reason});
        return;
    }
    if (head.kind == frame_kind::send) {
        sender->note_request_to(head.to_path);
    }
    seat_ = sender->seat;
    skips_frame_ = false;
}

// The answer may give the party another certificate, or the role of the side that connects.
bool inbox::depends_on_answer(leg& sender) const {
    return !sender.rules().offered_path.empty() && !wire_.carries(sender) &&
           !(wire_.may_carry(sender) && sender.has_room_for(wire_, reader_.head().to_path));
}

// Holding a request holds up the whole connection, so one that is in use waits only where it must.
bool inbox::may_hold() {
    const auto session = session_of(reader_.head().to_path);
    if (!hold_until_ && reader_.head().kind == frame_kind::send &&
        (legs_.is_offered(session) || (!wire_.has_had_legs() && legs_.is_answered(session)))) {
        hold_until_ = shared_.now + shared_.settings.bind_timeout / 2;
    }
    return hold_until_ > shared_.now;
}

std::optional<refusal> inbox::admit(leg& sender) {
    const auto& head = reader_.head();
    if (!wire_.carries(sender) && !wire_.may_carry(sender)) {
        return refusal::untrusted;
    }
    if (!wire_.carries(sender) && !sender.admit(wire_, head.to_path)) {
        return refusal::bound_elsewhere;
    }
    if (head.kind == frame_kind::other_request) {
        return refusal::unknown_method;
    }
    const bool lacks_status =
        head.kind == frame_kind::report && (head.status == 0 || head.message_id.empty());
    return head.is_malformed || lacks_status ? std::optional(refusal::malformed) : std::nullopt;
}

void inbox::take_piece() {
    if (skips_frame_) {
        return;
    }
    const auto& head = reader_.head();
    const auto seat = seat_.lock();
    room* host = seat ? seat->host : nullptr;
    if (head.kind == frame_kind::report) {
        skips_frame_ = true;
        if (const auto reason = host != nullptr ? host->forward_report(*seat, head) : std::nullopt) {
            ++shared_.counters.refused[static_cast<std::size_t>(*reason)];
        }
        return;
    }
    const auto size = reader_.piece().size();
    const bool has_content = size > 0 || !head.content_type.empty();
    std::optional<refused> verdict;
    if (has_content && head.message_id.empty()) {
        verdict = {refusal::malformed};
    } else if (host != nullptr) {
        verdict = host->forward(*seat, head, {reader_.piece(), offset_, reader_.flag()});
    } else if (has_content) {
        const auto sender = sender_.lock();
        verdict = {sender && !sender->is_retired ? refusal::not_attached : refusal::no_session};
    }
    offset_ += size;
    if (verdict) {
        refuse(*verdict);
        return;
    }
    if (reader_.flag() != 0 && head.failures == failure_report::yes) {
        write_response(wire_.replies(), head, accepted, "OK");
    }
    held_back_ = has_content && must_wait();
}

bool inbox::must_wait() {
    const auto seat = seat_.lock();
    if (!seat || seat->host == nullptr || !seat->host->holds_back(*seat)) {
        return false;
    }
    if (!std::exchange(*is_asleep_, true)) {
        seat->host->when_relieved([this, asleep = std::weak_ptr(is_asleep_)] {
            if (!asleep.expired()) {
                *is_asleep_ = false;
                wire_.wake();
            }
        });
    }
    return true;
}

void inbox::refuse(refused verdict) {
    const auto& head = reader_.head();
    skips_frame_ = true;
    if (head.kind == frame_kind::report) {
        return;
    }
    const auto reason = static_cast<std::size_t>(verdict.reason);
    ++shared_.counters.refused[reason];
    if (head.failures != failure_report::no) {
        std::string comment(refusal_names[reason]);
        std::ranges::replace(comment, '_', ' ');
        write_response(wire_.replies(), head, status_of(verdict), comment);
    }
}

void inbox::abandon() {
    const auto seat = seat_.lock();
    if (!skips_frame_ && offset_ > 0 && !reader_.is_between_frames() && seat && seat->host != nullptr &&
        reader_.flag() == 0) {
        seat->host->abort_message(*seat, reader_.head().message_id);
    }
}

}  // namespace mcrelay::dataplane::msrp
