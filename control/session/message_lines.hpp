#pragma once

#include "control/session/negotiation.hpp"

// Offer and answer for an MSRP line that goes through the message relay between two parties.
namespace mcrelay::control {

struct earlier_exchange {
    const dialog* fork = nullptr;
    const offer* made = nullptr;

    [[nodiscard]] bool relayed(std::size_t position) const;
};

// Adds the line to the offer, and returns its edit.
body::media_edit offer_message_line(draft& change, offer& made, const body::media_line& line,
                                    std::size_t position, per_side<local_index> facing,
                                    const earlier_exchange& earlier);

void join_message_lines(draft& change, dialog& fork, const offer& made, const body::description& contents);

// Points the receiver of an answer at the relay, on each line that has a stream.
void edit_message_lines(const draft& change, const dialog& fork, side receiver,
                        const body::description& contents, body::edits& edits);

}  // namespace mcrelay::control
