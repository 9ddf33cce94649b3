#include "control/cli/arguments.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::cli {

std::optional<std::string> arguments::value(std::string_view option) const {
    const auto found = options.find(option);
    return found == options.end() ? std::nullopt : std::optional(found->second);
}

std::optional<bool> arguments::flag(std::string_view option) const {
    const auto typed = value(option);
    if (!typed) {
        return std::nullopt;
    }
    const bool set = equals_ignoring_case(*typed, "true");
    if (!set && !equals_ignoring_case(*typed, "false")) {
        throw usage_error(fmt::format("{} takes no value, =true or =false, not {}", option, quote(*typed)));
    }
    return set;
}

std::optional<std::uint64_t> arguments::number(std::string_view option, std::uint64_t least,
                                               std::uint64_t most) const {
    const auto typed = value(option);
    if (!typed) {
        return std::nullopt;
    }
    const auto parsed = parse_decimal<std::uint64_t>(*typed);
    if (!parsed || *parsed < least || *parsed > most) {
        throw usage_error(fmt::format("{} must be a decimal number from {} to {}, not {}", option, least,
                                      most, quote(*typed)));
    }
    return parsed;
}

std::optional<std::uint64_t> arguments::quantity(std::string_view option,
                                                 std::uint64_t (*parse)(std::string_view)) const {
    const auto typed = value(option);
    try {
        return typed ? std::optional(parse(*typed)) : std::nullopt;
    } catch (const error& failure) {
        throw usage_error(fmt::format("{}: {}", option, failure.what()));
    }
}

}  // namespace mcrelay::cli
