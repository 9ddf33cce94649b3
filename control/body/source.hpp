#pragma once

#include <cstddef>
#include <string_view>
#include <utility>

#include "common/error.hpp"

namespace mcrelay::body {

// The input as it was given. Every reader works on views into it, so a view is also a place to blame
// or to edit.
class source {
public:
    explicit source(std::string_view bytes) : bytes_(bytes) {}

    [[nodiscard]] std::size_t line_of(std::string_view place) const;

    template <typename... Arguments>
    [[noreturn]] void refuse(std::string_view place, fmt::format_string<Arguments...> format,
                             Arguments&&... arguments) const {
        fail(error_kind::invalid_input, "line {}: {}", line_of(place),
             fmt::format(format, std::forward<Arguments>(arguments)...));
    }

    // Names UTF-16, UTF-32 and gzip, which would otherwise be reported as bad syntax.
    void require_plain_text(std::string_view text, std::string_view what) const;

private:
    std::string_view bytes_;
};

// Removes a line that ends in CRLF, LF or CR from `rest`, and returns it without the ending.
std::string_view take_line(std::string_view& rest);
// Removes the next run of anything but spaces and tabs from `rest`, and returns it.
std::string_view take_word(std::string_view& rest);

std::string_view without_bom(std::string_view text);
// From the first byte that is neither a UTF-8 BOM nor white space.
std::string_view from_first_word(std::string_view text);

// From the start of `first` to the end of `last`, which are views into the same text.
inline std::string_view spanning(std::string_view first, std::string_view last) {
    return {first.begin(), last.end()};
}

inline std::string_view start_of(std::string_view text) {
    return text.substr(0, 0);
}

inline std::string_view end_of(std::string_view text) {
    return text.substr(text.size());
}

}  // namespace mcrelay::body
