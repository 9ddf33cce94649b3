#include "common/config_toml.hpp"

#include <algorithm>
#include <map>

#include <toml++/toml.h>

#include "common/error.hpp"

namespace mcrelay {
namespace {

// The file, the list of interfaces, one interface, its routes, one route, and its router.
// Whatever lies deeper is inside a value that will be rejected.
constexpr unsigned deepest_level = 6;

void set_value(setting& result, const toml::node& node) {
    if (const auto* boolean = node.as_boolean()) {
        result.value = boolean->get();
        result.shown = boolean->get() ? "true" : "false";
    } else if (const auto* integer = node.as_integer()) {
        result.value = integer->get();
        result.shown = std::to_string(integer->get());
    } else if (const auto* string = node.as_string()) {
        result.value = string->get();
        result.shown = quote(string->get());
    } else if (const auto* fraction = node.as_floating_point()) {
        result.shown = fmt::format("{:#}", fraction->get());
    } else if (const auto* list = node.as_array()) {
        result.form = setting::shape::list;
        result.shown = list->empty() ? "an empty list" : fmt::format("a list of {}", list->size());
    } else if (node.is_table()) {
        result.form = setting::shape::table;
        result.shown = "a table";
    } else {
        result.shown = "a date or time";
    }
}

setting convert(const toml::node& node, std::string_view key, const std::string& path,
                const std::string& file_name, unsigned level) {
    setting result{.key = std::string(key),
                   .path = path,
                   .place = fmt::format("{}:{}", file_name, node.source().begin.line)};
    set_value(result, node);
    if (level == deepest_level) {
        return result;
    }
    if (const auto* list = node.as_array()) {
        for (const auto& element : *list) {
            result.children.push_back(convert(element, key, path, file_name, level + 1));
        }
    } else if (const auto* table = node.as_table()) {
        // toml++ sorts keys by name, but the first error in the file is the one to report.
        std::multimap<toml::source_position, std::string_view> keys_in_file_order;
        for (const auto& [child_key, child] : *table) {
            keys_in_file_order.emplace(child.source().begin, child_key.str());
        }
        for (const auto& [position, child_key] : keys_in_file_order) {
            // Keys are cut short, since each element of a list holds a copy.
            const auto short_key = child_key.substr(0, 100);
            const auto child_path = fmt::format("{}{}{}", path, path.empty() ? "" : ".", short_key);
            result.children.push_back(
                convert(*table->get(child_key), short_key, child_path, file_name, level + 1));
        }
    }
    return result;
}

// toml++ recurses for each part of a dotted key, and enough of them would overflow the stack.
void check_dotted_keys(std::string_view text, const std::string& file_name) {
    constexpr std::ptrdiff_t most_dots = 10'000;
    std::ptrdiff_t dots = 0;
    for (unsigned number = 1; !text.empty(); ++number) {
        const auto line = text.substr(0, text.find('\n'));
        dots += trimmed(line).starts_with('#') ? 0 : std::ranges::count(line, '.');
        if (dots > most_dots) {
            fail(error_kind::invalid_input, "{}:{}: keys are nested too deeply: there are over {} dots",
                 printable(file_name), number, most_dots);
        }
        text.remove_prefix(std::min(line.size() + 1, text.size()));
    }
}

}  // namespace

setting parse_toml(std::string_view text, const std::string& file_name) {
    check_dotted_keys(text, file_name);
    try {
        return convert(toml::parse(text), "", "", printable(file_name), 1);
    } catch (const toml::parse_error& failure) {
        fail(error_kind::invalid_input, "{}:{}: not valid TOML at column {}: {}", printable(file_name),
             failure.source().begin.line, failure.source().begin.column, printable(failure.description()));
    }
}

}  // namespace mcrelay
