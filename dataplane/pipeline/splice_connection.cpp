#include "dataplane/pipeline/splice_connection.hpp"

namespace mcrelay::dataplane {

std::uint32_t tcp_segment::first_byte() const {
    return sequence + ((flags & tcp::syn) != 0 ? 1 : 0);
}

void splice_connection::disown_all() {
    disown(caller);
    disown(callee);
}

void splice_connection::expect_midstream(per_side<std::uint16_t> ports) {
    phase_ = phase::unused;
    for (const side party : both_sides) {
        ports_[party] = ports[party];
        start_direction(party, {});
        directions_[party].is_adrift = true;
    }
}

// The ports may be those of an older connection, so the side that connects can always correct them.
void splice_connection::pick_up(side from, const tcp_segment& segment, std::uint16_t listening_port) {
    if (from == connecting_) {
        ports_[from] = segment.source_port;
        ports_[opposite(from)] = listening_port;
        directions_[opposite(from)].routine_ports = 0;
    } else if (segment.source_port != port_of(from) || port_of(opposite(from)) == 0) {
        return;
    }
    client_ = connecting_.load();
    directions_[from].ledger.pick_up(segment.sequence);
    directions_[from].is_adrift = false;
    phase_ = phase::established;
}

std::optional<drop_reason> splice_connection::follow(side from, const tcp_segment& segment,
                                                     std::uint16_t listening_port) {
    if ((segment.flags & (tcp::syn | tcp::ack)) == tcp::syn) [[unlikely]] {
        return follow_syn(from, segment, listening_port);
    }
    if (directions_[from].is_adrift && (segment.flags & tcp::syn) == 0) [[unlikely]] {
        pick_up(from, segment, listening_port);
    }
    const phase now = phase_;
    if (now == phase::unused || segment.source_port != port_of(from)) [[unlikely]] {
        return drop_reason::tcp_no_connection;
    }
    if ((segment.flags & tcp::syn) != 0) [[unlikely]] {
        return follow_syn_ack(from, segment);
    }
    if (now == phase::syn_sent && segment.size > 0) [[unlikely]] {
        return drop_reason::tcp_no_connection;
    }
    if (now == phase::syn_answered && from == client_) [[unlikely]] {
        phase_ = phase::established;
    }
    return std::nullopt;
}

std::optional<drop_reason> splice_connection::follow_syn(side from, const tcp_segment& segment,
                                                         std::uint16_t listening_port) {
    const bool repeated = needs_reset() && from == client_ && segment.source_port == port_of(from) &&
                          segment.sequence == directions_[from].initial_sequence;
    if (repeated) {
        return std::nullopt;
    }
    // Another program on the party's host must not be able to displace a live connection.
    if (from != connecting_ || (phase_ == phase::established && !directions_[from].is_adrift)) {
        return drop_reason::tcp_unexpected_syn;
    }
    may_be_lost_ = false;
    client_ = from;
    ports_[from] = segment.source_port;
    ports_[opposite(from)] = listening_port;
    directions_[opposite(from)].finished = false;
    directions_[opposite(from)].is_adrift = false;
    directions_[opposite(from)].routine_ports = 0;
    start_direction(from, segment);
    phase_ = phase::syn_sent;
    return std::nullopt;
}

splice_connection::challenge splice_connection::challenge_by(side from, instant now) {
    // A little less than a client waits before it repeats its SYN (RFC 6298 section 2).
    constexpr milliseconds time_to_answer{800};
    auto& probed = allowances_[from].probed;
    if (from != connecting_ || !may_be_lost_) {
        return challenge::refused;
    }
    if (!probed.is_set()) {
        probed.set(now);
        return challenge::needs_probe;
    }
    if (probed.age(now) < time_to_answer) {
        return challenge::refused;
    }
    phase_ = phase::over;
    return challenge::won;
}

std::optional<drop_reason> splice_connection::follow_syn_ack(side from, const tcp_segment& segment) {
    const phase now = phase_;
    if (from == client_) {
        return drop_reason::tcp_unexpected_syn;
    }
    if (now != phase::syn_sent && segment.sequence == directions_[from].initial_sequence) {
        return std::nullopt;
    }
    // SYN cookies answer a repeated SYN with another number.
    if (now > phase::syn_answered) {
        return drop_reason::tcp_unexpected_syn;
    }
    start_direction(from, segment);
    phase_ = phase::syn_answered;
    return std::nullopt;
}

void splice_connection::start_direction(side from, const tcp_segment& syn) {
    auto& own = directions_[from];
    own.initial_sequence = syn.sequence;
    own.fin_sequence.reset();
    own.is_adrift = false;
    own.finished = false;
    own.routine_ports = 0;
    own.ledger.restart(syn.first_byte());
}

void splice_connection::note_passed(side from, const tcp_segment& segment) {
    auto& own = directions_[from];
    if ((segment.flags & tcp::fin) != 0) [[unlikely]] {
        own.fin_sequence = segment.first_byte() + segment.size;
    }
    const bool is_routine = phase_ == phase::established && !own.fin_sequence;
    own.routine_ports.store(is_routine ? std::uint32_t{port_of(from)} << 16U | port_of(opposite(from)) : 0,
                            std::memory_order_relaxed);
    // A FIN counts once all the data before it has passed.
    if (own.fin_sequence == own.ledger.next_sequence()) [[unlikely]] {
        own.finished = true;
        if (directions_[opposite(from)].finished) {
            phase_ = phase::over;
        }
    }
    // The receiver heeds only an exact reset (RFC 5961 section 3.2). A refused SYN has no number to match.
    if ((segment.flags & tcp::rst) != 0 &&
        (phase_ == phase::syn_sent || segment.sequence == next_sequence(from))) {
        phase_ = phase::over;
    }
}

std::uint32_t splice_connection::next_sequence(side from) const {
    return directions_[from].ledger.next_sequence() + (directions_[from].finished ? 1 : 0);
}

}  // namespace mcrelay::dataplane
