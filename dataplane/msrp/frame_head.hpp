#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/units.hpp"

namespace mcrelay::dataplane::msrp {

using status_code = std::uint16_t;

enum class frame_kind : std::uint8_t { send, report, other_request, response };
enum class failure_report : std::uint8_t { yes, partial, no };

// A star in a Byte-Range.
constexpr byte_count unknown_size = unlimited;

// Positions count from 1.
struct byte_range {
    byte_count first = 1;
    byte_count last = unknown_size;
    byte_count total = unknown_size;
};

// A frame up to its body (RFC 4975 section 9). The views are into the text that was read.
struct frame_head {
    frame_kind kind = frame_kind::response;
    std::string_view transaction;
    // Of a response, or from a REPORT's Status.
    status_code status = 0;
    std::string_view to_path;
    std::string_view from_path;
    std::string_view message_id;
    std::string_view content_type;
    byte_range range;
    failure_report failures = failure_report::yes;
    bool wants_success_report = false;
    // A header is repeated or unreadable. The frame can still be skipped.
    bool is_malformed = false;
    // The lines that pass as they are, each with its ending.
    std::string_view success_header;
    std::string other_headers;

    // Both take lines with their endings. The second takes the start line again.
    [[nodiscard]] bool read_start_line(std::string_view line);
    void read_headers(std::string_view lines);
};

}  // namespace mcrelay::dataplane::msrp
