#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>
#include <string_view>

#include <gtest/gtest.h>

#include "common/error.hpp"
#include "control/body/message.hpp"

namespace mcrelay::body {

inline ip_address ip(std::string_view text) {
    return ip_address::parse(text).value();
}

inline media_edit to(std::string_view address, std::uint16_t port) {
    return {.address = ip(address), .port = port};
}

inline std::string replaced(std::string text, std::string_view from, std::string_view with) {
    for (auto at = text.find(from); at != std::string::npos; at = text.find(from, at + with.size())) {
        text.replace(at, from.size(), with);
    }
    return text;
}

inline std::string crlf(const std::string& text) {
    return replaced(text, "\n", "\r\n");
}

inline std::string repeated(std::string_view text, std::size_t times) {
    std::string result;
    for (std::size_t i = 0; i < times; ++i) {
        result += text;
    }
    return result;
}

// ASCII as little-endian UTF-16 or UTF-32.
inline std::string widened(std::string_view text, std::size_t width) {
    std::string result;
    for (const char letter : text) {
        result.append(1, letter).append(width - 1, '\0');
    }
    return result;
}

struct refusal {
    std::string input;
    std::string reason;
};

inline void expect_refusals(std::string_view content_type, std::initializer_list<refusal> cases) {
    for (const auto& [input, reason] : cases) {
        try {
            const message accepted(input, content_type);
            ADD_FAILURE() << "accepted instead of: " << reason;
        } catch (const error& refused) {
            EXPECT_EQ(refused.what(), reason);
            EXPECT_EQ(refused.kind(), error_kind::invalid_input) << reason;
        }
    }
}

struct rewrite {
    std::string_view name;
    std::string input;
    edits wanted;
    std::string output;
};

inline void expect_rewrites(std::string_view content_type, std::initializer_list<rewrite> cases) {
    for (const auto& [name, input, wanted, output] : cases) {
        try {
            const message parsed(input, content_type);
            EXPECT_EQ(parsed.rewritten(wanted), output) << name;
            EXPECT_EQ(parsed.rewritten({}), input) << name;
        } catch (const error& refused) {
            ADD_FAILURE() << name << ": " << refused.what();
        }
    }
}

}  // namespace mcrelay::body
