#include "common/config_setting.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "common/error.hpp"

namespace mcrelay {

void setting::reject(std::string_view cause) const {
    fail(error_kind::invalid_input, "{}: {}: {}", place, path, cause);
}

void setting::must_be(std::string_view expected) const {
    fail(error_kind::invalid_input, "{}: {} must be {}, not {}", place, path, expected, shown);
}

const setting* setting::find(std::string_view child_key) const {
    const auto found = std::ranges::find(children, child_key, &setting::key);
    return found == children.end() ? nullptr : &*found;
}

const setting& setting::require(std::string_view child_key) const {
    const auto* child = find(child_key);
    if (child == nullptr) {
        reject(fmt::format("the key {} is missing", child_key));
    }
    return *child;
}

std::span<const setting> setting::elements() const {
    return form == shape::list ? std::span(children) : std::span(this, 1);
}

bool setting::boolean() const {
    if (!std::holds_alternative<bool>(value)) {
        must_be("true or false, without quotes");
    }
    return std::get<bool>(value);
}

const std::string& setting::text(std::string_view expected) const {
    const auto* string = std::get_if<std::string>(&value);
    if (string == nullptr || string->empty() || string->find('\0') != std::string::npos) {
        must_be(expected);
    }
    return *string;
}

std::uint64_t setting::quantity(std::uint64_t (*parse)(std::string_view)) const {
    const auto& written = std::holds_alternative<std::int64_t>(value)
                              ? shown
                              : text("a whole number, or a string with a unit or \"unlimited\"");
    try {
        return parse(written);
    } catch (const error& failure) {
        reject(failure.what());
    }
}

std::size_t setting::choice(std::span<const std::string_view> words) const {
    const auto expected =
        fmt::format(R"("{}" or "{}")", fmt::join(words.first(words.size() - 1), R"(", ")"), words.back());
    const auto written = trimmed(text(expected));
    const auto found = std::ranges::find_if(
        words, [&](std::string_view word) { return equals_ignoring_case(word, written); });
    if (found == words.end()) {
        must_be(expected);
    }
    return static_cast<std::size_t>(found - words.begin());
}

std::int64_t setting::integer_between(std::int64_t least, std::int64_t most) const {
    const auto* number = std::get_if<std::int64_t>(&value);
    if (number == nullptr || *number < least || *number > most) {
        must_be(fmt::format("a whole number from {} to {}{}", least, most,
                            std::holds_alternative<std::string>(value) ? ", without quotes" : ""));
    }
    return *number;
}

}  // namespace mcrelay
