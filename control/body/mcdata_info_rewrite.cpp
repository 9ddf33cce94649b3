#include <string>
#include <utility>

#include "control/body/mcdata_info.hpp"

namespace mcrelay::body {
namespace {

std::string_view qualified_name_of(const xml_element& element) {
    const auto name = element.start_tag.substr(1);
    return name.substr(0, name.find_first_of(" \t\r\n/>"));
}

// With its colon.
std::string_view prefix_of(std::string_view qualified_name) {
    const auto colon = qualified_name.find(':');
    return qualified_name.substr(0, colon == std::string_view::npos ? 0 : colon + 1);
}

void replace_key(const mcdata_info& info, std::uint32_t key, patches& changes) {
    auto digits = std::to_string(key);
    for (const auto place : info.key_digits) {
        changes.replace(place, std::exchange(digits, {}));
    }
}

void insert_key(const mcdata_info& info, std::uint32_t key, patches& changes) {
    const auto& parent = info.path.back();
    const auto parent_name = qualified_name_of(parent);
    auto inserted = std::to_string(key);
    for (auto level = key_path.size(); level > info.path.size(); --level) {
        inserted = fmt::format("<{0}{1}>{2}</{0}{1}>", prefix_of(parent_name), key_path[level - 1], inserted);
    }
    if (parent.end_tag.empty()) {
        const auto self_closing = parent.start_tag.substr(parent.start_tag.rfind('/'));
        changes.replace(self_closing, fmt::format(">{}</{}>", inserted, parent_name));
        return;
    }
    // The schema has mcdata-Params first in the root, and anyExt last in mcdata-Params.
    const bool into_root = info.path.size() == 1;
    changes.replace(into_root ? end_of(parent.start_tag) : start_of(parent.end_tag), std::move(inserted));
}

}  // namespace

void rewrite_mcdata_info(const mcdata_info& info, const edits& wanted, patches& changes) {
    if (wanted.key == key_edit::remove && info.key) {
        changes.remove(spanning(info.path.back().start_tag, info.path.back().end_tag));
    } else if (wanted.key == key_edit::set && info.key && info.key != wanted.gre_key) {
        replace_key(info, wanted.gre_key, changes);
    } else if (wanted.key == key_edit::set && !info.key && !info.path.empty()) {
        insert_key(info, wanted.gre_key, changes);
    }
}

}  // namespace mcrelay::body
