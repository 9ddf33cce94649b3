#include "dataplane/msrp/allowance.hpp"

#include <algorithm>

namespace mcrelay::dataplane::msrp {
namespace {

// The numbers in a Byte-Range and a Status can carry this much.
constexpr byte_count cost_of_numbers = 16;
// About a whole REPORT, with its paths.
constexpr byte_count cost_of_frame = 256;
constexpr byte_count earned_by_chunk = 256;
// Enough for an empty message every ten seconds, with which a client may keep a NAT open.
constexpr byte_count earned_each_second = 8;
// A later relay may cut a chunk this small, and the receiver may report on each part.
constexpr byte_count bytes_per_success_report = 2048;
constexpr byte_count most_for_reports = 1024 * 1024UL;

byte_count earned_by(byte_count body_size) {
    return body_size == 0 ? 0 : earned_by_chunk + body_size;
}

}  // namespace

byte_count allowance::cost_of_chunk(const frame_head& head) {
    return head.message_id.size() + head.content_type.size() + head.success_header.size() +
           head.other_headers.size() + cost_of_numbers;
}

byte_count allowance::cost_of_unexpected_report(const frame_head& head) {
    return head.message_id.size() + cost_of_frame;
}

bool allowance::covers(byte_count cost, byte_count body_size, instant now) {
    if (const auto seconds = std::chrono::floor<std::chrono::seconds>(now - topped_up_at_);
        seconds.count() > 0) {
        saved_ = std::min(most_saved, saved_ + earned_each_second * static_cast<byte_count>(seconds.count()));
        topped_up_at_ += seconds;
    }
    return cost <= saved_ + earned_by(body_size);
}

void allowance::spend(byte_count cost, byte_count body_size) {
    saved_ = std::min(most_saved, saved_ + earned_by(body_size) - cost);
}

void allowance::expect_reports(std::string_view message_id, byte_count body_size, bool of_success) {
    const byte_count reports = of_success ? 2 + body_size / bytes_per_success_report : 1;
    for_reports_ = std::min(most_for_reports, for_reports_ + reports * (message_id.size() + cost_of_numbers));
}

bool allowance::take_expected_report(std::string_view message_id) {
    const byte_count cost = message_id.size() + cost_of_numbers;
    const bool is_expected = cost <= for_reports_;
    for_reports_ -= is_expected ? cost : 0;
    return is_expected;
}

}  // namespace mcrelay::dataplane::msrp
