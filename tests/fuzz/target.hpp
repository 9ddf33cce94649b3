#pragma once

#include <cstdint>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::fuzz {

struct target {
    std::string_view name;
    // Throws if a promise is broken. True if the input was good enough to reach the last step.
    bool (*run)(std::string_view input);
    // Good inputs to start from.
    std::vector<std::string> (*seeds)();
};

extern const target packets_target, msrp_target, bodies_target, ng_target, stun_target, files_target;

inline void require(bool holds, std::string_view promise) {
    if (!holds) {
        throw std::logic_error(fmt::format("broken promise: {}", promise));
    }
}

// Empty if the input is refused, which must be in the way that the daemons expect.
template <typename Read>
auto unless_refused(Read read) -> std::optional<decltype(read())> {
    try {
        return read();
    } catch (const error& refusal) {
        const std::string_view cause = refusal.what();
        require(refusal.kind() == error_kind::invalid_input || refusal.kind() == error_kind::unsupported,
                "a refusal blames the input");
        require(!cause.empty() && printable(cause) == cause, "a refusal is one line of plain text");
        return std::nullopt;
    }
}

// Zero once the input has run out.
inline std::uint8_t take_byte(std::string_view& input) {
    if (input.empty()) {
        return 0;
    }
    const auto byte = static_cast<std::uint8_t>(input.front());
    input.remove_prefix(1);
    return byte;
}

// Parts have a mark between them, since a length before each would not survive an insertion.
inline const std::string part_mark = "<||>";

inline std::string_view take_part(std::string_view& input) {
    const auto part = input.substr(0, input.find(part_mark));
    input.remove_prefix(std::min(input.size(), part.size() + part_mark.size()));
    return part;
}

// A copy that ends where its allocation does, so that AddressSanitizer sees a read past it.
class exact_copy {
public:
    explicit exact_copy(std::string_view text) : bytes_(text.begin(), text.end()) {}

    [[nodiscard]] std::string_view view() const { return {bytes_.data(), bytes_.size()}; }

private:
    std::vector<char> bytes_;
};

// A stream as TCP might deliver it. Each byte of `sizes` gives one read in turn, and 0 stands for 4096.
inline std::vector<exact_copy> cut(std::string_view stream, std::string_view sizes) {
    // Bounds the time that a long stream takes. Its start and its end are still cut finely.
    constexpr std::size_t fine_bytes = 600;
    std::vector<exact_copy> reads;
    for (std::size_t at = 0; at < stream.size(); at += reads.back().view().size()) {
        const auto left = stream.size() - at;
        const std::size_t wanted =
            sizes.empty() ? 1 : static_cast<std::uint8_t>(sizes[reads.size() % sizes.size()]);
        const auto size = wanted == 0 ? 4096 : wanted;
        const bool is_middle = at > fine_bytes && left > 2 * fine_bytes;
        reads.emplace_back(stream.substr(at, is_middle ? std::min(size * 251, left - fine_bytes) : size));
    }
    return reads;
}

inline std::string with_crlf(std::string_view text) {
    std::string result;
    for (const char letter : text) {
        result.append(letter == '\n' ? "\r" : "").push_back(letter);
    }
    return result;
}

}  // namespace mcrelay::fuzz
