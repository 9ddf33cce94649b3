#include "control/ng/fields.hpp"

#include <algorithm>

#include "common/error.hpp"

namespace mcrelay::control::ng {
namespace {

using bencode::kind;

// rtpengine takes a space for a hyphen, as in "received from".
bool is_named(std::string_view given, std::string_view name) {
    return std::ranges::equal(given, name,
                              [](char left, char right) { return (left == ' ' ? '-' : left) == right; });
}

void require_strings(const bencode::value& list) {
    const auto is_string = [](const bencode::value& item) { return item.type == kind::string; };
    if (list.type != kind::list || !std::ranges::all_of(list.items, is_string)) {
        fail(error_kind::invalid_input, "{} must be a list of strings", list.key);
    }
}

}  // namespace

fields::fields(const bencode::value& message) {
    if (message.type != kind::dictionary) {
        fail(error_kind::invalid_input, "the request is not a dictionary");
    }
    fields_.reserve(message.items.size());
    for (const auto& item : message.items) {
        if (item.key == "flags") {
            add_words(item);
        } else if (item.type == kind::string || item.type == kind::integer) {
            fields_.push_back({.name = item.key, .text = item.text});
        } else {
            fields_.push_back({.name = item.key, .container = &item});
        }
    }
}

void fields::add_words(const bencode::value& flags) {
    require_strings(flags);
    for (const auto& word : flags.items) {
        const auto equals = word.text.find('=');
        auto& added = fields_.emplace_back(field{.name = word.text.substr(0, equals)});
        if (equals != std::string_view::npos) {
            added.text = word.text.substr(equals + 1);
        }
    }
}

const fields::field* fields::only(std::string_view name) {
    const field* found = nullptr;
    for (auto& each : fields_) {
        if (!is_named(each.name, name)) {
            continue;
        }
        if (found != nullptr) {
            fail(error_kind::invalid_input, "{} is given twice", name);
        }
        each.was_read = true;
        found = &each;
    }
    return found;
}

std::optional<std::string_view> fields::text(std::string_view name) {
    const auto* found = only(name);
    if (found != nullptr && !found->text) {
        fail(error_kind::invalid_input, "{} needs one value", name);
    }
    return found == nullptr ? std::nullopt : found->text;
}

bool fields::has_word(std::string_view name) {
    const auto* found = only(name);
    if (found != nullptr && (found->text || found->container != nullptr)) {
        fail(error_kind::invalid_input, "{} takes no value", name);
    }
    return found != nullptr;
}

std::vector<std::string_view> fields::list(std::string_view name) {
    std::vector<std::string_view> values;
    for (auto& each : fields_) {
        if (!is_named(each.name, name)) {
            continue;
        }
        each.was_read = true;
        if (each.container == nullptr) {
            values.push_back(each.text.value_or(""));
            continue;
        }
        require_strings(*each.container);
        for (const auto& item : each.container->items) {
            values.push_back(item.text);
        }
    }
    return values;
}

std::optional<std::string_view> fields::first_unread(std::string_view prefix) const {
    const auto found = std::ranges::find_if(
        fields_, [&](const field& each) { return !each.was_read && each.name.starts_with(prefix); });
    return found == fields_.end() ? std::nullopt : std::optional(found->name);
}

}  // namespace mcrelay::control::ng
