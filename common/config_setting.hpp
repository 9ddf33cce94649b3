#pragma once

#include <concepts>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "common/text.hpp"

namespace mcrelay {

// A value of the configuration file that knows where it stands, so that every error can say so.
// The readers throw error_kind::invalid_input.
struct setting {
    enum class shape : std::uint8_t { single, list, table };

    // The elements of a list share its key and path.
    std::string key;
    // "dataplane.cores", and empty for the file itself.
    std::string path;
    // "mcrelay.toml:14".
    std::string place;
    shape form = shape::single;
    // No key takes a fraction or a date, so those hold nothing.
    std::variant<std::monostate, bool, std::int64_t, std::string> value;
    // How an error shows the value.
    std::string shown;
    // In the order of the file.
    std::vector<setting> children;

    [[noreturn]] void reject(std::string_view cause) const;
    [[noreturn]] void must_be(std::string_view expected) const;

    // Null if this table lacks the key.
    [[nodiscard]] const setting* find(std::string_view child_key) const;
    [[nodiscard]] const setting& require(std::string_view child_key) const;
    // A single value stands for a list of one.
    [[nodiscard]] std::span<const setting> elements() const;

    [[nodiscard]] bool boolean() const;
    [[nodiscard]] const std::string& text(std::string_view expected) const;
    // A whole number, or a string for one of the parsers in units.hpp.
    [[nodiscard]] std::uint64_t quantity(std::uint64_t (*parse)(std::string_view)) const;
    // The position of the value among the words, in any letter case.
    [[nodiscard]] std::size_t choice(std::span<const std::string_view> words) const;

    template <std::unsigned_integral Number>
    [[nodiscard]] Number integer(std::int64_t least, std::int64_t most) const {
        return static_cast<Number>(integer_between(least, most));
    }

    template <typename Address>
    [[nodiscard]] Address address(std::string_view expected) const {
        const auto parsed = Address::parse(trimmed(text(expected)));
        if (!parsed) {
            must_be(expected);
        }
        return *parsed;
    }

private:
    [[nodiscard]] std::int64_t integer_between(std::int64_t least, std::int64_t most) const;
};

}  // namespace mcrelay
