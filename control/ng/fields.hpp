#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "control/ng/bencode.hpp"
#include "control/ng/flag_string.hpp"

namespace mcrelay::control::ng {

// A request's top-level entries, the words of its `flags` and those of its `rtpp-flags` as one set of names.
// Whatever is wrong with a field shows only when it is read, so that rtpengine's other flags can be anything.
class fields {
public:
    explicit fields(const bencode::value& message);

    // These two throw if the name is given twice, or in the other's form.
    std::optional<std::string_view> text(std::string_view name);
    bool has_word(std::string_view name);

    // Every value given, whether as a list or one by one.
    std::vector<std::string_view> list(std::string_view name);

    [[nodiscard]] bool has_flag_string() const { return has_flag_string_; }
    // Takes a flag of `rtpp-flags` out of the set, where it overrides an entry that Kamailio always sends.
    std::optional<flag> take_override(std::string_view name);

    [[nodiscard]] std::optional<std::string_view> first_unread(std::string_view prefix) const;

private:
    struct field : flag {
        const bencode::value* container = nullptr;
        bool is_from_flag_string = false;
        bool was_read = false;
    };

    void add_flag_string(const bencode::value& entry);
    void add_from_flag_string(flag given);
    const field* only(std::string_view name);

    std::vector<field> fields_;
    bool has_flag_string_ = false;
};

}  // namespace mcrelay::control::ng
