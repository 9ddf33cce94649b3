#pragma once

#include "dataplane/msrp/frame_head.hpp"

namespace mcrelay::dataplane::msrp {

// Volume counts only bodies, so a party could carry its data in headers, empty messages and REPORTs.
// This rations them for one party. Traffic that is paid for earns more than it needs.
class allowance {
public:
    // What the sender has chosen of a SEND's head, and the relay passes on.
    static byte_count cost_of_chunk(const frame_head& head);
    static byte_count cost_of_unexpected_report(const frame_head& head);

    [[nodiscard]] bool covers(byte_count cost, byte_count body_size, instant now);
    // Only for what it covers.
    void spend(byte_count cost, byte_count body_size);

    // The party is being sent this chunk, and may report on it.
    void expect_reports(std::string_view message_id, byte_count body_size, bool of_success);
    // False if the chunks that the party was sent do not account for this REPORT.
    [[nodiscard]] bool take_expected_report(std::string_view message_id);

private:
    static constexpr byte_count most_saved = 64 * 1024UL;

    byte_count saved_ = most_saved;
    instant topped_up_at_;
    byte_count for_reports_ = 0;
};

}  // namespace mcrelay::dataplane::msrp
