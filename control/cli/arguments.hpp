#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>

namespace mcrelay::cli {

// A mistake on the command line, which has an exit status of its own.
class usage_error : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
};

// A command and its options as they were typed. The readers throw usage_error.
struct arguments {
    std::string command;
    // By name, such as "--call-id" or "FILE".
    std::map<std::string, std::string, std::less<>> options;

    [[nodiscard]] std::optional<std::string> value(std::string_view option) const;
    [[nodiscard]] std::optional<bool> flag(std::string_view option) const;
    [[nodiscard]] std::optional<std::uint64_t> number(std::string_view option, std::uint64_t least,
                                                      std::uint64_t most) const;
    // Takes one of the parsers in units.hpp.
    [[nodiscard]] std::optional<std::uint64_t> quantity(std::string_view option,
                                                        std::uint64_t (*parse)(std::string_view)) const;
};

}  // namespace mcrelay::cli
