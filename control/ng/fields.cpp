#include "control/ng/fields.hpp"

#include <algorithm>
#include <utility>

#include "common/error.hpp"

namespace mcrelay::control::ng {
namespace {

using bencode::kind;

void require_strings(const bencode::value& list, std::string_view name) {
    const auto is_string = [](const bencode::value& item) { return item.type == kind::string; };
    if (list.type != kind::list || !std::ranges::all_of(list.items, is_string)) {
        fail(error_kind::invalid_input, "{} must be a list of strings", name);
    }
}

bool has_prefix(std::string_view given, std::string_view prefix) {
    return is_named(given.substr(0, prefix.size()), prefix);
}

}  // namespace

fields::fields(const bencode::value& message) {
    if (message.type != kind::dictionary) {
        fail(error_kind::invalid_input, "the request is not a dictionary");
    }
    fields_.reserve(message.items.size());
    for (const auto& item : message.items) {
        if (is_named(item.key, "flags")) {
            require_strings(item, "flags");
            for (const auto& word : item.items) {
                fields_.push_back({flag_of(word.text)});
            }
        } else if (is_named(item.key, "rtpp-flags")) {
            add_flag_string(item);
        } else if (item.type == kind::string || item.type == kind::integer) {
            fields_.push_back({{item.key, item.text}});
        } else {
            fields_.push_back({{item.key}, &item});
        }
    }
}

void fields::add_flag_string(const bencode::value& entry) {
    if (entry.type != kind::string || std::exchange(has_flag_string_, true)) {
        fail(error_kind::invalid_input, "rtpp-flags must be one string");
    }
    for (const auto& given : split_flags(entry.text)) {
        if (!given.is_list || !is_named(given.name, "flags")) {
            add_from_flag_string(given);
            continue;
        }
        for (const auto& inner : split_flags(given.value.value_or(""))) {
            add_from_flag_string(inner);
        }
    }
}

// The short forms are those that Kamailio's and OpenSIPS's modules expand when they read the flags
// themselves.
void fields::add_from_flag_string(flag given) {
    constexpr std::string_view source = "received-from-";
    if (!given.value && (given.name == "internal" || given.name == "external")) {
        given = {"direction", given.name};
    } else if (!given.value && has_prefix(given.name, source)) {
        given = {"received-from", given.name.substr(source.size())};
    } else if (is_named(given.name, "in-iface")) {
        given.name = "from-interface";
    } else if (is_named(given.name, "out-iface")) {
        given.name = "to-interface";
    } else if (is_named(given.name, "callid")) {
        given.name = "call-id";
    }
    fields_.push_back({given, nullptr, true});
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
    if (found != nullptr && (!found->value || found->is_list)) {
        fail(error_kind::invalid_input, "{} needs one value", name);
    }
    return found == nullptr ? std::nullopt : found->value;
}

bool fields::has_word(std::string_view name) {
    const auto* found = only(name);
    if (found != nullptr && (found->value || found->container != nullptr)) {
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
        if (each.container != nullptr) {
            require_strings(*each.container, name);
            for (const auto& item : each.container->items) {
                values.push_back(item.text);
            }
        } else if (each.is_list) {
            for (const auto& item : split_flags(each.value.value_or(""))) {
                values.push_back(item.name);
            }
        } else {
            values.push_back(each.value.value_or(""));
        }
    }
    return values;
}

std::optional<flag> fields::take_override(std::string_view name) {
    const auto is_wanted = [&](const field& each) {
        return each.is_from_flag_string && is_named(each.name, name);
    };
    const auto found = std::ranges::find_if(fields_, is_wanted);
    if (found == fields_.end()) {
        return std::nullopt;
    }
    const flag taken{found->name, found->value, found->is_list};
    if (std::erase_if(fields_, is_wanted) > 1) {
        fail(error_kind::invalid_input, "{} is given twice", name);
    }
    return taken;
}

std::optional<std::string_view> fields::first_unread(std::string_view prefix) const {
    const auto found = std::ranges::find_if(
        fields_, [&](const field& each) { return !each.was_read && has_prefix(each.name, prefix); });
    return found == fields_.end() ? std::nullopt : std::optional(found->name);
}

}  // namespace mcrelay::control::ng
