#include "control/session/message_lines.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/msrp_uri.hpp"
#include "control/session/message_legs.hpp"
#include "control/session/parties.hpp"

namespace mcrelay::control {
namespace {

template <typename Holder>
auto* line_at(const Holder* holder, std::size_t position) {
    const typename decltype(holder->messages)::value_type* found = nullptr;
    for (std::size_t index = 0; holder != nullptr && index < holder->messages.size(); ++index) {
        found = holder->messages[index].position == position ? &holder->messages[index] : found;
    }
    return found;
}

std::string path_for(const relay_end& end, const message_party& peer, bool hides_peer) {
    return uri_of(end, peer.tls) + (hides_peer ? "" : " " + peer.path);
}

message_stream join(draft& change, side offerer, const offered_message& offered, const body::media_line& line,
                    const message_stream* earlier) {
    const side answerer = opposite(offerer);
    if (line.kind != body::media_kind::msrp || line.msrp.tls != offered.offerer.tls) {
        fail(error_kind::invalid_input, "line {}: this is not the kind of media that was offered",
             line.line_number);
    }
    const auto party = party_of(line, change);
    const auto old = [&](side which) { return earlier == nullptr ? nullptr : &earlier->legs[which]; };
    message_stream joined{.id = earlier != nullptr ? earlier->id : ++change.next.flow_count,
                          .ends = offered.ends,
                          .position = offered.position};
    auto& end = joined.ends[offerer];
    end.token = earlier != nullptr ? earlier->ends[offerer].token : new_token(change);
    joined.legs[offerer] = leg_for(offered.offerer, end, path_for(end, party, offered.hides_answerer),
                                   connects_to_offerer(offered.offerer, old(offerer)), old(offerer), change);
    joined.legs[answerer] = leg_for(party, offered.ends[answerer], offered.shown_path,
                                    connects_to_answerer(party), old(answerer), change);
    joined.may_send[offerer] = offered.offerer.sends && party.receives;
    joined.may_send[answerer] = party.sends && offered.offerer.receives;
    joined.cema[offerer] = offered.offerer.cema;
    joined.cema[answerer] = party.cema;
    return joined;
}

}  // namespace

bool earlier_exchange::relayed(std::size_t position) const {
    return line_at(fork, position) != nullptr || line_at(made, position) != nullptr;
}

body::media_edit offer_message_line(draft& change, offer& made, const body::media_line& line,
                                    std::size_t position, per_side<local_index> facing,
                                    const earlier_exchange& earlier) {
    const side answerer = opposite(made.offerer);
    offered_message offered{.offerer = party_of(line, change),
                            .ends = {end_at(facing[caller], change), end_at(facing[callee], change)},
                            .position = static_cast<std::uint8_t>(position),
                            .hides_answerer = hides_topology(change, made.offerer, facing[made.offerer])};
    const auto* stream = line_at(earlier.fork, position);
    const auto* repeated = line_at(earlier.made, position);
    if (repeated != nullptr && earlier.made->offerer == made.offerer &&
        repeated->shown_path == offered.offerer.path) {
        fail_unnamed_pass(line);
    }
    auto& end = offered.ends[answerer];
    if (stream != nullptr) {
        end = stream->ends[answerer];
    } else {
        end.token = repeated != nullptr && earlier.made->offerer == made.offerer
                        ? repeated->ends[answerer].token
                        : new_token(change);
    }
    // So that a place where the relay must not connect is refused now, and not at the answer.
    if (offered.offerer.setup == body::tcp_setup::passive) {
        leg_for(offered.offerer, offered.ends[made.offerer], {}, true, nullptr, change);
    }
    offered.shown_path = path_for(end, offered.offerer, hides_topology(change, answerer, facing[answerer]));
    change.expected_tokens.push_back(end.token);
    made.messages.push_back(offered);
    return offer_edit(end, offered.shown_path, offered.offerer.tls, line.cema, change);
}

void join_message_lines(draft& change, dialog& fork, const offer& made, const body::description& contents) {
    std::vector<message_stream> streams;
    for (const auto& offered : made.messages) {
        if (const auto& line = contents.media[offered.position]; line.port != 0) {
            streams.push_back(join(change, made.offerer, offered, line, line_at(&fork, offered.position)));
        }
    }
    fork.messages = std::move(streams);
}

void edit_message_lines(const draft& change, const dialog& fork, side receiver,
                        const body::description& contents, body::edits& edits) {
    for (const auto& stream : fork.messages) {
        if (stream.position < contents.media.size() &&
            contents.media[stream.position].kind == body::media_kind::msrp) {
            edits.media[stream.position] =
                answer_edit(stream.ends[receiver], stream.legs[receiver], stream.cema[receiver], change);
        }
    }
}

}  // namespace mcrelay::control
