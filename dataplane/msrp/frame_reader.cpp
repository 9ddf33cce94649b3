#include "dataplane/msrp/frame_reader.hpp"

#include <algorithm>
#include <cstring>
#include <utility>

#include <emmintrin.h>

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::string_view line_end = "\r\n";
constexpr std::string_view protocol = "MSRP ";
constexpr auto nowhere = std::string_view::npos;

bool starts_with_flag(std::string_view rest) {
    return rest.size() >= 3 && (rest[0] == '$' || rest[0] == '+' || rest[0] == '#') &&
           rest.substr(1, 2) == line_end;
}

constexpr std::size_t dashes_in_word = 4;

// Seven dashes always cover an aligned word, which is why there are seven (RFC 4975 section 7.3.1).
std::size_t find_dashes(std::string_view text, std::size_t from) {
    constexpr std::size_t stride = 4 * sizeof(__m128i);
    const auto matches = [&](std::size_t block) {
        return _mm_cmpeq_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(text.data() + from) + block),
                               _mm_set1_epi8('-'));
    };
    while (from + stride <= text.size() &&
           _mm_movemask_epi8(matches(0) | matches(1) | matches(2) | matches(3)) == 0) {
        from += stride;
    }
    for (; from + dashes_in_word <= text.size(); from += dashes_in_word) {
        if (std::memcmp(text.data() + from, "----", dashes_in_word) == 0) {
            return from;
        }
    }
    return nowhere;
}

}  // namespace

frame_reader::step frame_reader::next(std::string_view& input) {
    if (state_ == state::bodiless) {
        return end_frame(0, flag_);
    }
    if (state_ == state::between) {
        // Some stacks send blank lines to keep a NAT open.
        input.remove_prefix(std::min(input.find_first_not_of(line_end), input.size()));
        if (input.empty()) {
            std::string().swap(piece_);
            return step::more;
        }
        text_.clear();
        line_start_ = 0;
        state_ = state::head;
    }
    return state_ == state::head ? read_head(input) : read_body(input);
}

frame_reader::step frame_reader::read_head(std::string_view& input) {
    while (!input.empty()) {
        const auto taken = input.substr(0, std::min(input.find('\n'), input.size() - 1) + 1);
        const bool is_first = line_start_ == 0;
        text_.append(taken.substr(0, largest_head + 1));
        input.remove_prefix(taken.size());
        if (is_first && !protocol.starts_with(std::string_view(text_).substr(0, protocol.size()))) {
            return step::not_msrp;
        }
        if (text_.size() > largest_head) {
            return step::oversized_head;
        }
        if (text_.back() != '\n') {
            break;
        }
        const auto lines = std::string_view(text_).substr(0, line_start_);
        const auto line = std::string_view(text_).substr(std::exchange(line_start_, text_.size()));
        if (!line.ends_with(line_end) || line.find('\r') != line.size() - line_end.size() ||
            (is_first && !head_.read_start_line(line))) {
            return step::not_msrp;
        }
        if (is_first) {
            end_start_.assign("\r\n-------").append(head_.transaction);
            continue;
        }
        const auto dashes = std::string_view(end_start_).substr(line_end.size());
        if (line == line_end) {
            state_ = state::body;
        } else if (line.starts_with(dashes) && starts_with_flag(line.substr(dashes.size()))) {
            state_ = state::bodiless;
            flag_ = line[dashes.size()];
        } else {
            continue;
        }
        head_.read_headers(lines);
        return step::head;
    }
    return step::more;
}

std::size_t frame_reader::find_end(std::string_view text) const {
    for (std::size_t word = 0; (word = find_dashes(text, word)) != nowhere; word += dashes_in_word) {
        // The line ending lies 2 to 5 bytes before the first whole word of dashes.
        for (auto at = word - std::min<std::size_t>(word, 5); at + line_end.size() <= word; ++at) {
            const auto rest = text.substr(at);
            if (rest.starts_with(end_start_) && starts_with_flag(rest.substr(end_start_.size()))) {
                return at;
            }
        }
    }
    return nowhere;
}

// A piece is given out only once the bytes behind it show that no end-line starts inside it.
frame_reader::step frame_reader::read_body(std::string_view& input) {
    const auto window = input.substr(0, largest_piece + end_size() - body_.size());
    if (!body_.empty() || window.starts_with('-')) {
        // The end-line may have begun in an earlier read. After no body at all, it may also share its
        // line ending with the head.
        const auto kept = std::min(body_.size(), end_size() - 1);
        const auto before = (kept == body_.size() ? "\r\n" : "") + body_.substr(body_.size() - kept);
        const auto seam = before + std::string(window.substr(0, end_size() - 1));
        if (const auto at = find_end(seam); at < before.size()) {
            input.remove_prefix(at + end_size() - before.size());
            return end_frame(body_.size() - std::min(body_.size(), before.size() - at),
                             seam[at + end_start_.size()]);
        }
    }
    if (const auto at = find_end(window); at != nowhere) {
        body_.append(window.substr(0, at));
        input.remove_prefix(at + end_size());
        return end_frame(body_.size(), window[at + end_start_.size()]);
    }
    if (body_.size() + window.size() > largest_piece / 4) {
        body_.reserve(largest_piece + end_size());
    }
    body_.append(window);
    input.remove_prefix(window.size());
    if (body_.size() < largest_piece + end_size()) {
        return step::more;
    }
    piece_ = std::exchange(body_, body_.substr(largest_piece));
    piece_.resize(largest_piece);
    flag_ = 0;
    return step::piece;
}

frame_reader::step frame_reader::end_frame(std::size_t body_size, char flag) {
    body_.resize(body_size);
    piece_.swap(body_);
    std::string().swap(body_);
    flag_ = flag;
    state_ = state::between;
    return step::piece;
}

}  // namespace mcrelay::dataplane::msrp
