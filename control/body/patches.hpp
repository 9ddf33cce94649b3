#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace mcrelay::body {

// Replacements for places in one text. The places are views into it, and must not overlap.
class patches {
public:
    // An empty place is an insertion.
    void replace(std::string_view place, std::string text);
    void remove(std::string_view place) { replace(place, {}); }

    // The size that a region will have. Empty if nothing in it changes.
    [[nodiscard]] std::optional<std::size_t> new_size_of(std::string_view region) const;
    // The text, or a region of it, as it will be.
    [[nodiscard]] std::string applied_to(std::string_view region) const;
    // Of the new texts in their order, wherever they go. It is never 0.
    [[nodiscard]] std::uint32_t digest() const;

private:
    struct patch {
        std::string_view place;
        std::string text;
    };

    // In the order of the text.
    std::vector<patch> patches_;
};

}  // namespace mcrelay::body
