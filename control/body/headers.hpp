#pragma once

#include <cstddef>
#include <optional>
#include <string_view>
#include <vector>

#include "control/body/source.hpp"

namespace mcrelay::body {

struct header_name {
    std::string_view full;
    std::string_view compact;
};

constexpr header_name content_type_header{"Content-Type", "c"};
constexpr header_name content_length_header{"Content-Length", "l"};

struct content_length {
    std::string_view digits;
    std::size_t value = 0;
};

// The headers of a SIP message or of a part, and what follows the blank line after them.
class header_block {
public:
    header_block(const source& input, std::string_view text);

    // The value, which may span folded lines. Refuses a repeated header: peers disagree on which counts.
    [[nodiscard]] std::optional<std::string_view> find(const header_name& name) const;
    // The values of a header that may be repeated, with commas between them.
    [[nodiscard]] std::string joined(std::string_view name) const;
    [[nodiscard]] std::optional<content_length> length() const;
    void require_unencoded(std::string_view what) const;

    [[nodiscard]] std::string_view content() const { return content_; }

private:
    struct header {
        std::string_view name;
        std::string_view value;
    };

    source input_;
    std::vector<header> headers_;
    std::string_view content_;
};

// As RFC 3261 defines it for methods and header names.
bool is_token(std::string_view text);

}  // namespace mcrelay::body
