#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/session/negotiation.hpp"
#include "control/session/parties.hpp"

namespace mcrelay::control {
namespace {

using body::media_kind;

constexpr std::size_t most_forks = 8;
// What the side that connects may put in its m= line (RFC 4145 section 4.1).
constexpr std::uint16_t discard_port = 9;

// Joins one offered line and its answer into a stream.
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

    // Empty where the answer refuses the line.
    std::optional<stream> make(std::optional<std::uint32_t> key, std::optional<std::uint32_t> relay_key) {
        const auto format = answerer_format(key.has_value());
        if (!format) {
            return std::nullopt;
        }
        const auto media = media_of(line_, change_.locals);
        stream joined{.position = offered_.position};
        auto& legs = joined.flow.legs;
        const bool is_tcp = *format == transport::tcp;
        joined.flow.connecting = line_.setup == body::tcp_setup::active ? answerer_ : offerer_;
        joined.path_digests[offerer_] = offered_.offerer.path_digest;
        joined.path_digests[answerer_] = media.path_digest;

        legs[answerer_] =
            leg_towards(answerer_, media, offered_.answerer_local, *format, joined.flow.connecting);
        legs[answerer_].local_port = offered_.answerer_port;
        if (*format == transport::keyed_gre) {
            legs[answerer_].gre_key = key ? *key : earlier_leg(answerer_)->gre_key;
        }
        if (!legs[answerer_].remote.is_unspecified()) {
            change_.held.hold({key_of(legs[answerer_], answerer_, change_.locals)});
        }
        legs[offerer_] = leg_towards(offerer_, offered_.offerer, offered_.offerer_local,
                                     offerer_format(*format), joined.flow.connecting);
        choose_for_offerer(legs[offerer_], *format, relay_key);

        // In MSRP the direction is that of messages, and their responses flow the other way.
        legs[offerer_].may_send = is_tcp || (offered_.offerer.sends && media.receives);
        legs[answerer_].may_send = is_tcp || (media.sends && offered_.offerer.receives);
        joined.flow.id = continues(joined) ? earlier_->flow.id : ++change_.next.flow_count;
        return joined;
    }

private:
    [[nodiscard]] const leg_rules* earlier_leg(side party) const {
        return earlier_ == nullptr ? nullptr : &earlier_->flow.legs[party];
    }

    [[nodiscard]] bool was(side party, transport carrier) const {
        return earlier_ != nullptr && earlier_leg(party)->carrier == carrier;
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
        // A re-answer need not repeat the key. Without it, only a port that turns to 0 ends the tunnel.
        const bool keeps_key =
            was(answerer_, transport::keyed_gre) && (has_port || earlier_leg(answerer_)->remote_port == 0);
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
        if (offered_.offerer.port == 0 && wanted == transport::gre_in_udp) {
            fail(error_kind::wrong_state,
                 "line {}: the offerer's leg is set to GRE-in-UDP, but it offered port 0", line_.line_number);
        }
        return offered_.offerer.port == 0 ? transport::keyed_gre : format;
    }

    [[nodiscard]] leg_rules leg_towards(side party, const party_media& media, local_index local,
                                        transport carrier, side connecting) const {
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
        // A party that only listens sends nothing first, so there is nothing to latch on to.
        if (!change_.locals.find(leg.remote) && (carrier != transport::tcp || party == connecting)) {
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

    // An MSRP party that moves or changes its path will use a new connection (RFC 4975 section 8.4).
    [[nodiscard]] bool continues(const stream& joined) const {
        if (earlier_ == nullptr || offered_.kind == media_kind::tunnel) {
            return earlier_ != nullptr;
        }
        return joined.path_digests == earlier_->path_digests &&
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

// The answering dialog, moved to the end or new.
dialog& enter_dialog(session& current, const answer_request& request) {
    auto& dialogs = current.dialogs;
    if (dialog* named = dialog_named(current, request.ref)) {
        const auto position = dialogs.begin() + (named - dialogs.data());
        std::rotate(position, position + 1, dialogs.end());
    } else if (!request.is_final && std::ranges::any_of(dialogs, &dialog::is_final)) {
        fail(error_kind::wrong_state, "fork {} answers early, after another fork's final answer",
             quote(request.ref.to_tag));
    } else if (dialogs.size() == most_forks) {
        fail(error_kind::no_capacity, "a session holds at most {} forks", most_forks);
    } else {
        dialogs.push_back({.callee_tag = request.ref.to_tag});
    }
    if (request.is_final) {
        dialogs.back().is_final = true;
        std::erase_if(dialogs, [](const dialog& fork) { return !fork.is_final; });
    }
    return dialogs.back();
}

void edit_key(const stream& joined, side offerer, bool answer_has_key, negotiation_result& result) {
    const auto& leg = joined.flow.legs[offerer];
    const bool answerer_is_keyed = joined.flow.legs[opposite(offerer)].carrier == transport::keyed_gre;
    if (leg.carrier == transport::keyed_gre) {
        result.relay_gre_key = result.edits.gre_key = leg.gre_key;
        result.edits.key = answer_has_key || !answerer_is_keyed ? body::key_edit::set : body::key_edit::keep;
    } else if (leg.carrier == transport::gre_in_udp && !result.relay_gre_key) {
        result.edits.key = body::key_edit::remove;
    }
}

}  // namespace

negotiation_result apply_answer(draft& change, const answer_request& request,
                                const body::description& contents) {
    auto& next = change.next;
    dialog& fork = enter_dialog(next, request);
    auto& made = fork.last_offer ? fork.last_offer : next.open_offer;
    if (!made) {
        fail(error_kind::wrong_state, "call {} has no offer to answer", quote(next.call_id));
    }
    if (contents.media.size() != made->line_count) {
        fail(error_kind::invalid_input, "the answer has {} media lines and the offer had {}",
             contents.media.size(), made->line_count);
    }
    change_limits(next.limits, request.limits);
    change_party(next.parties[opposite(made->offerer)], {.signalling_address = request.signalling_address},
                 change.settings);

    negotiation_result result;
    result.edits.media.resize(contents.media.size());
    auto key = contents.gre_key ? contents.gre_key : request.gre_key;
    const bool answer_has_key = key.has_value();
    std::vector<stream> streams;
    for (const auto& offered : made->lines) {
        const auto& line = contents.media[offered.position];
        const auto joined =
            stream_maker(change, *made, offered, line, stream_at(&fork, offered.position, offered.kind))
                .make(key, request.relay_gre_key);
        if (!joined) {
            continue;
        }
        const auto& leg = joined->flow.legs[made->offerer];
        if (leg.carrier == transport::keyed_gre && result.relay_gre_key) {
            fail(error_kind::wrong_state, "line {}: a body has one GRE key, so only one tunnel can be keyed",
                 line.line_number);
        }
        edit_key(*joined, made->offerer, answer_has_key, result);
        // The key belongs to the first tunnel.
        key = offered.kind == media_kind::tunnel ? std::nullopt : key;
        auto& edit = result.edits.media[offered.position].emplace(body::media_edit{.port = leg.local_port});
        if (!line.address->is_unspecified()) {
            edit.address = change.locals[offered.offerer_local].advertised;
        }
        streams.push_back(*joined);
    }
    if (hides_topology(change, made->offerer, made->offerer_local)) {
        result.edits.hide_behind = change.locals[made->offerer_local].advertised;
    }
    fork.streams = std::move(streams);
    made->answered = true;
    return result;
}

}  // namespace mcrelay::control
