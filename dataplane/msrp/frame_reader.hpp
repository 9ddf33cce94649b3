#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "dataplane/msrp/frame_head.hpp"

namespace mcrelay::dataplane::msrp {

// Cuts a stream into frames, and their bodies into pieces of bounded size, however it was segmented.
class frame_reader {
public:
    static constexpr std::size_t largest_head = 8192;
    static constexpr std::size_t largest_piece = 65'536;

    enum class step : std::uint8_t { more, head, piece, oversized_head, not_msrp };

    // Takes from `input` up to the next thing to tell. A head is followed by one piece or more.
    step next(std::string_view& input);

    // Valid until the frame's last piece has been dealt with.
    [[nodiscard]] const frame_head& head() const { return head_; }
    // The piece may be moved from. Its flag is the end-line's, or 0 if the chunk goes on.
    std::string& piece() { return piece_; }
    [[nodiscard]] char flag() const { return flag_; }

    [[nodiscard]] bool is_between_frames() const { return state_ == state::between; }

private:
    enum class state : std::uint8_t { between, head, body, bodiless };

    step read_head(std::string_view& input);
    step read_body(std::string_view& input);
    step end_frame(std::size_t body_size, char flag);
    [[nodiscard]] std::size_t find_end(std::string_view text) const;
    [[nodiscard]] std::size_t end_size() const { return end_start_.size() + 3; }

    state state_ = state::between;
    std::string text_;
    std::size_t line_start_ = 0;
    frame_head head_;
    // The end-line up to its flag, with the line ending before it.
    std::string end_start_;
    std::string body_;
    std::string piece_;
    char flag_ = 0;
};

}  // namespace mcrelay::dataplane::msrp
