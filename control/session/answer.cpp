#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/session/join_line.hpp"
#include "control/session/members.hpp"
#include "control/session/message_legs.hpp"
#include "control/session/message_lines.hpp"
#include "control/session/negotiation.hpp"
#include "control/session/parties.hpp"
#include "control/session/priority.hpp"

namespace mcrelay::control {
namespace {

using body::media_kind;

constexpr std::size_t most_forks = 8;

// The answering dialog, moved to the end or new.
dialog& enter_dialog(session& current, const answer_request& request) {
    auto& dialogs = current.dialogs;
    if (dialog* named = dialog_named(current, request.ref)) {
        const auto position = dialogs.begin() + (named - dialogs.data());
        std::rotate(position, position + 1, dialogs.end());
    } else if (!request.is_final && std::ranges::any_of(dialogs, &dialog::is_final)) {
        fail(error_kind::wrong_state, "fork {} answers early, after another fork's final answer",
             quote(request.ref.to_tag));
    } else {
        dialogs.push_back({.callee_tag = request.ref.to_tag});
    }
    if (request.is_final) {
        dialogs.back().is_final = true;
        std::erase_if(dialogs, [](const dialog& fork) { return !fork.is_final; });
    }
    if (dialogs.size() > most_forks) {
        fail(error_kind::no_capacity, "a session holds at most {} forks", most_forks);
    }
    return dialogs.back();
}

// The registry lets a session hold a key twice, since its forks may. One dialog cannot.
void refuse_shared_keys(const std::vector<stream>& streams, const local_addresses& locals) {
    std::vector<flow_key> keys;
    for (const auto& media : streams) {
        for (const side party : both_sides) {
            const auto& leg = media.flow.legs[party];
            const auto key = key_of(leg, party, locals);
            if (media.has_both_addresses() && std::ranges::count(keys, key) > 0) {
                fail(error_kind::in_use, "{} {} would serve two legs between {} and {}",
                     leg.carrier == transport::keyed_gre ? "GRE key" : "port", key.selector,
                     leg.remote.to_string(), leg.local.to_string());
            }
            keys.push_back(key);
        }
    }
}

void rejoin_streams(draft& change, dialog& fork, const offer& made, const body::description& contents,
                    answer_keys keys) {
    if (contents.media.size() != made.line_count) {
        fail(error_kind::invalid_input, "the answer has {} media lines and the offer had {}",
             contents.media.size(), made.line_count);
    }
    std::vector<stream> streams;
    bool one_is_keyed = false;
    for (const auto& offered : made.lines) {
        const auto& line = contents.media[offered.position];
        const auto joined =
            join_line(change, made, offered, line, stream_at(&fork, offered.position, offered.kind), keys);
        if (!joined) {
            continue;
        }
        const bool is_keyed = joined->flow.legs[made.offerer].carrier == transport::keyed_gre;
        if (is_keyed && one_is_keyed) {
            fail(error_kind::wrong_state, "line {}: a body has one GRE key, so only one tunnel can be keyed",
                 line.line_number);
        }
        one_is_keyed = one_is_keyed || is_keyed;
        // The key belongs to the first tunnel.
        keys.answerers = offered.kind == media_kind::tunnel ? std::nullopt : keys.answerers;
        streams.push_back(*joined);
    }
    refuse_shared_keys(streams, change.locals);
    fork.streams = std::move(streams);
    join_message_lines(change, fork, made, contents);
    fork.facing = made.facing;
}

std::optional<std::uint32_t> key_towards(side party, const dialog& fork) {
    for (const auto& media : fork.streams) {
        if (media.flow.legs[party].carrier == transport::keyed_gre) {
            return media.flow.legs[party].gre_key;
        }
    }
    return std::nullopt;
}

// Points the receiver at the relay on each line that has a stream, and refuses the other tunnels.
body::edits media_edits(const draft& change, const dialog& fork, side receiver,
                        const body::description& contents) {
    body::edits edits;
    edits.media.resize(contents.media.size());
    for (std::size_t position = 0; position < contents.media.size(); ++position) {
        const auto& line = contents.media[position];
        const auto* media = line.kind == media_kind::other ? nullptr : stream_at(&fork, position, line.kind);
        if (media != nullptr) {
            const auto& leg = media->flow.legs[receiver];
            auto& edit = edits.media[position].emplace(body::media_edit{.port = leg.local_port});
            if (!line.address || !line.address->is_unspecified()) {
                edit.address = change.locals[change.locals.find(leg.local).value()].advertised;
            }
        } else if (line.kind == media_kind::tunnel && line.port != 0) {
            edits.media[position].emplace();
        }
    }
    edit_message_lines(change, fork, receiver, contents, edits);
    return edits;
}

void note_missing_cema(const dialog& fork, const body::description& contents,
                       std::vector<std::string>& notices) {
    for (std::size_t position = 0; position < contents.media.size(); ++position) {
        const auto& line = contents.media[position];
        if (line.kind == media_kind::msrp && !line.cema && stream_at(&fork, position, line.kind) != nullptr) {
            notices.push_back(
                fmt::format("line {}: the answer has no a=msrp-cema, so the splice carries only a connection "
                            "that the offerer opens; an offer without it moves the line to the message relay",
                            line.line_number));
        }
    }
}

}  // namespace

negotiation_result apply_answer(draft& change, const answer_request& request,
                                const body::description& contents) {
    auto& next = change.next;
    if (next.hosted) {
        return apply_invited_answer(change, request, contents);
    }
    const side offerer = offerer_in(next, request.ref);
    const dialog* known = dialog_named(next, request.ref);
    const bool confirms = known != nullptr && !known->is_final && request.is_final && offerer == caller;
    dialog& fork = enter_dialog(next, request);
    take_terms(change, request, nullptr);
    change_party(next.parties[opposite(offerer)], {.signalling_address = request.signalling_address},
                 change.settings);

    check_file_size(contents, opposite(offerer), next);

    const answer_keys keys{contents.gre_key ? contents.gre_key : request.gre_key, request.relay_gre_key};
    const auto earlier_key = key_towards(offerer, fork);
    // Without an offer from this side, it can only repeat an answer that a later exchange has overtaken,
    // as a 200 does after an UPDATE in the early dialog. Then it moves nothing (RFC 3261 section 13.2.1).
    offer* made = offer_to_answer(next, fork, offerer);
    if (made != nullptr && made->offerer == offerer) {
        rejoin_streams(change, fork, *made, contents, keys);
        made->answered = true;
        if (!fork.has_moved_on) {
            fork.sent_to[callee] = made->sent;
        }
    } else if (!confirms && (made == nullptr || !made->answered || offerer == callee)) {
        fail(error_kind::wrong_state, "call {} has no offer from {} to answer", quote(next.call_id),
             quote(request.ref.from_tag));
    }

    negotiation_result result{.edits = media_edits(change, fork, offerer, contents),
                              .relay_gre_key = key_towards(offerer, fork),
                              .history = &fork.sent_to[offerer]};
    note_missing_cema(fork, contents, result.notices);
    if (result.relay_gre_key) {
        const bool is_news =
            keys.answerers || result.relay_gre_key != earlier_key || !key_towards(opposite(offerer), fork);
        result.edits.key = is_news ? body::key_edit::set : body::key_edit::keep;
        result.edits.gre_key = *result.relay_gre_key;
    } else if (std::ranges::count(contents.media, media_kind::tunnel, &body::media_line::kind) > 0) {
        // Left in, the answerer's key would open a tunnel past the relay.
        result.edits.key = body::key_edit::remove;
    }
    if (hides_topology(change, offerer, fork.facing[offerer])) {
        result.edits.hide_behind = change.locals[fork.facing[offerer]].advertised;
    }
    return result;
}

}  // namespace mcrelay::control
