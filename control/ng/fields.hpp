#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "control/ng/bencode.hpp"

namespace mcrelay::control::ng {

// A request's top-level entries and the words of its `flags` as one set of names. Whatever is wrong
// with a field shows only when it is read, so that rtpengine's other flags can be anything.
class fields {
public:
    explicit fields(const bencode::value& message);

    // These two throw if the name is given twice, or in the other's form.
    std::optional<std::string_view> text(std::string_view name);
    bool has_word(std::string_view name);

    // Every value given, whether as a list or one by one.
    std::vector<std::string_view> list(std::string_view name);

    [[nodiscard]] std::optional<std::string_view> first_unread(std::string_view prefix) const;

private:
    struct field {
        std::string_view name;
        std::optional<std::string_view> text;
        const bencode::value* container = nullptr;
        bool was_read = false;
    };

    void add_words(const bencode::value& flags);
    const field* only(std::string_view name);

    std::vector<field> fields_;
};

}  // namespace mcrelay::control::ng
