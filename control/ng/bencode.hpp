#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace mcrelay::control::ng::bencode {

constexpr std::size_t most_bytes = std::size_t{128} * 1024;
constexpr std::size_t most_levels = 8;
constexpr std::size_t most_values = 4096;

enum class kind : std::uint8_t { string, integer, list, dictionary };

// It points into the bytes that it was read from.
struct value {
    kind type = kind::string;
    // A string's bytes, or an integer's sign and digits.
    std::string_view text;
    // What it is called, in a dictionary.
    std::string_view key;
    // In the order read, and with any repeated keys, which the reader must be able to see.
    std::vector<value> items;

    // The first item with this key.
    [[nodiscard]] const value* find(std::string_view name) const;
};

// Throws error_kind::invalid_input unless the bytes are one value, and at most a line ending after it.
value parse(std::string_view bytes);

// True while more bytes could still make these a value.
bool is_unfinished(std::string_view bytes);

// Keys must outlive it.
class dictionary {
public:
    dictionary& add(std::string_view key, std::string_view text);
    dictionary& add(std::string_view key, std::uint64_t number);
    dictionary& add(std::string_view key, const dictionary& inner);

    [[nodiscard]] std::string encoded() const;

private:
    dictionary& insert(std::string_view key, std::string encoded_value);

    // Sorted by key, as bencode requires.
    std::vector<std::pair<std::string_view, std::string>> entries_;
};

}  // namespace mcrelay::control::ng::bencode
