#include "control/session/join_line.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "control/session/parties.hpp"

namespace mcrelay::control {
namespace {

using body::media_kind;

// What the side that connects may put in its m= line (RFC 4145 section 4.1).
constexpr std::uint16_t discard_port = 9;

class stream_maker {
public:
    stream_maker(draft& change, const offer& made, const offered_line& offered, const body::media_line& line,
                 const stream* earlier)
        : change_(change),
          made_(made),
          offered_(offered),
          line_(line),
          earlier_(earlier),
          offerer_(made.offerer),
          answerer_(opposite(made.offerer)) {}

    std::optional<stream> make(std::optional<std::uint32_t> key, std::optional<std::uint32_t> relay_key) {
        const auto format = offered_.withdrawn ? std::nullopt : answerer_format(key.has_value());
        if (!format) {
            return std::nullopt;
        }
        const auto media = media_of(line_, change_.locals);
        stream joined{.position = offered_.position};
        auto& legs = joined.flow.legs;
        const bool is_tcp = *format == transport::tcp;
        joined.path_digests[offerer_] = offered_.offerer.path_digest;
        joined.path_digests[answerer_] = media.path_digest;
        joined.connection_requests[offerer_] = offered_.offerer.connection_request;
        joined.connection_requests[answerer_] = media.connection_request;
        joined.flow.exchange = static_cast<std::uint16_t>(is_tcp ? made_.number : 0);
        legs[offerer_] =
            leg_towards(offerer_, offered_.offerer, offered_.offerer_local, offerer_format(*format));
        legs[answerer_] = leg_towards(answerer_, media, offered_.answerer_local, *format);
        const bool goes_on = continues(joined);
        joined.flow.id = goes_on ? earlier_->flow.id : ++change_.next.flow_count;
        if (is_tcp) {
            joined.flow.connecting = line_.setup == body::tcp_setup::active ? answerer_ : offerer_;
            // A party that only listens sends nothing first, so there is nothing to latch on to. But a
            // connection that is kept may have been opened by it, under the roles of an earlier offer.
            const side listener = opposite(joined.flow.connecting);
            if (!goes_on || !earlier_leg(listener)->latch) {
                legs[listener].latch.reset();
            }
        }

        legs[answerer_].local_port = offered_.answerer_port;
        if (*format == transport::keyed_gre) {
            legs[answerer_].gre_key = key ? *key : earlier_leg(answerer_)->gre_key;
        }
        if (!legs[answerer_].remote.is_unspecified()) {
            change_.held.hold({key_of(legs[answerer_], answerer_, change_.locals)});
        }
        choose_for_offerer(legs[offerer_], *format, relay_key);

        // In MSRP the direction is that of messages, and their responses flow the other way.
        legs[offerer_].may_send = is_tcp || (offered_.offerer.sends && media.receives);
        legs[answerer_].may_send = is_tcp || (media.sends && offered_.offerer.receives);
        return joined;
    }

private:
    [[nodiscard]] const leg_rules* earlier_leg(side party) const {
        return earlier_ == nullptr ? nullptr : &earlier_->flow.legs[party];
    }

    [[nodiscard]] bool was(side party, transport carrier) const {
        return earlier_ != nullptr && earlier_leg(party)->carrier == carrier;
    }

    // Port 0 alone says nothing: it may have been 0 all along, or echo the 0 that the relay offered.
    [[nodiscard]] bool ends_keyed_tunnel() const {
        const bool offerer_ends_it = offered_.offerer.port == 0 && earlier_leg(offerer_)->remote_port != 0;
        return line_.port == 0 && earlier_leg(answerer_)->remote_port != 0 &&
               (offered_.answerer_port != 0 || offerer_ends_it);
    }

    [[nodiscard]] std::optional<transport> answerer_format(bool has_key) const {
        const bool has_port = line_.port != 0;
        if (line_.kind != offered_.kind && has_port) {
            fail(error_kind::invalid_input, "line {}: this is not the kind of media that was offered",
                 line_.line_number);
        }
        if (offered_.kind == media_kind::msrp || line_.kind != offered_.kind) {
            return has_port ? std::optional(transport::tcp) : std::nullopt;
        }
        const auto wanted = change_.next.parties[answerer_].format;
        // A re-answer need not repeat the key.
        const bool keeps_key = was(answerer_, transport::keyed_gre) && !ends_keyed_tunnel();
        if (wanted != transport::gre_in_udp && (has_key || keeps_key)) {
            return transport::keyed_gre;
        }
        if (!has_port) {
            return std::nullopt;
        }
        if (wanted == transport::keyed_gre || offered_.answerer_port == 0) {
            fail(error_kind::wrong_state, "line {}: the answer has no GRE key, and {}", line_.line_number,
                 wanted == transport::keyed_gre ? "this leg is set to keyed GRE"
                                                : "the offer had no port for GRE-in-UDP");
        }
        return transport::gre_in_udp;
    }

    [[nodiscard]] transport offerer_format(transport answerers) const {
        if (answerers == transport::tcp) {
            return answerers;
        }
        const auto wanted = change_.next.parties[offerer_].format;
        const auto format =
            wanted.value_or(was(answerer_, answerers) ? earlier_leg(offerer_)->carrier : answerers);
        return offered_.offerer.port == 0 ? transport::keyed_gre : format;
    }

    [[nodiscard]] leg_rules leg_towards(side party, const party_media& media, local_index local,
                                        transport carrier) const {
        const auto& settings = change_.next.parties[party];
        leg_rules leg{.local = change_.locals[local].address,
                      .remote = media.address,
                      .remote_port = media.port,
                      .source_port = carrier == transport::gre_in_udp ? media.source_port : std::uint16_t{0},
                      .carrier = carrier,
                      .pinned = settings.interface.has_value()};
        if (media.address.is_unspecified()) {
            // The old way to hold (RFC 3264 section 8.4) hides the address, but the party has not moved.
            leg.remote = earlier_ == nullptr ? ip_address{} : earlier_leg(party)->remote;
        }
        if (!leg.remote.is_unspecified() && leg.remote.family() != leg.local.family()) {
            fail(error_kind::wrong_state, "line {}: the party has an {} address and its leg is {}",
                 line_.line_number, name_of(leg.remote.family()), name_of(leg.local.family()));
        }
        if (!change_.locals.find(leg.remote)) {
            leg.latch = latch_for(settings, leg.remote, made_.number);
        }
        return leg;
    }

    void choose_for_offerer(leg_rules& leg, transport answerers, std::optional<std::uint32_t> relay_key) {
        const leg_rules* old = was(offerer_, leg.carrier) ? earlier_leg(offerer_) : nullptr;
        const bool is_keyed = leg.carrier == transport::keyed_gre;
        if (old != nullptr) {
            leg.gre_key = old->gre_key;
            leg.local_port = old->local_port;
        }
        const auto pattern = key_of(leg, offerer_, change_.locals);
        const bool keeps = old != nullptr && change_.held.can_hold(pattern);
        if (!is_keyed) {
            leg.local_port =
                keeps ? leg.local_port : change_.held.take_port({pattern, leg.remote.is_unspecified()});
            return;
        }
        leg.gre_key = relay_key ? *relay_key : keeps ? leg.gre_key : change_.held.take_gre_key(pattern);

        const auto policy = change_.next.ports;
        const auto port_to_follow = answerers == transport::keyed_gre ? line_.port : offered_.offerer.port;
        if (policy == port_policy::zero || (policy == port_policy::follow && port_to_follow == 0)) {
            leg.local_port = 0;
        } else if (leg.local_port == 0) {
            leg.local_port = change_.held.any_port();
        }
    }

    // Neither a repeated answer nor an unchanged SDP asks again. A stream that was stored without its
    // exchange does not say what was asked before.
    [[nodiscard]] bool asks_for_new_connection(const stream& joined) const {
        const auto last_exchange = earlier_->flow.exchange;
        return last_exchange != 0 && last_exchange != joined.flow.exchange &&
               line_.connection != body::tcp_connection::existing &&
               std::ranges::any_of(both_sides, [&](side party) {
                   const auto request = joined.connection_requests[party];
                   return request != 0 && request != earlier_->connection_requests[party];
               });
    }

    // An MSRP party that moves or changes its path will use a new connection (RFC 4975 section 8.4).
    [[nodiscard]] bool continues(const stream& joined) const {
        if (earlier_ == nullptr || offered_.kind == media_kind::tunnel) {
            return earlier_ != nullptr;
        }
        return joined.path_digests == earlier_->path_digests && !asks_for_new_connection(joined) &&
               std::ranges::all_of(both_sides, [&](side party) {
                   const auto& now = joined.flow.legs[party];
                   const auto& old = *earlier_leg(party);
                   return now.local == old.local && now.remote == old.remote &&
                          (now.remote_port == old.remote_port || now.remote_port == discard_port ||
                           old.remote_port == discard_port);
               });
    }

    draft& change_;
    const offer& made_;
    const offered_line& offered_;
    const body::media_line& line_;
    const stream* earlier_;
    side offerer_;
    side answerer_;
};

}  // namespace

std::optional<stream> join_line(draft& change, const offer& made, const offered_line& offered,
                                const body::media_line& line, const stream* earlier, answer_keys keys) {
    return stream_maker(change, made, offered, line, earlier).make(keys.answerers, keys.relays);
}

}  // namespace mcrelay::control
