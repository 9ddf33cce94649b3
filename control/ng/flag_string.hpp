#pragma once

#include <optional>
#include <string_view>
#include <vector>

// A script's flags as one string, which Kamailio 6 sends as `rtpp-flags` and leaves to the relay to read.
namespace mcrelay::control::ng {

struct flag {
    std::string_view name;
    std::optional<std::string_view> value;
    // The value was in brackets, as in `direction=[access core]`, and is given without them.
    bool is_list = false;
};

// A word of the form `name` or `name=value`.
flag flag_of(std::string_view word);

// Throws for a bracket that is never closed, and for more flags than a request may have values.
std::vector<flag> split_flags(std::string_view text);

// Takes a space or an underscore for a hyphen, as in "received from", and ignores letter case.
bool is_named(std::string_view given, std::string_view name);

}  // namespace mcrelay::control::ng
