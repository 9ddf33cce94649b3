#include "control/body/patches.hpp"

#include <algorithm>
#include <functional>
#include <utility>

namespace mcrelay::body {
namespace {

bool lies_in(std::string_view place, std::string_view region) {
    return place.begin() >= region.begin() && place.end() <= region.end();
}

}  // namespace

void patches::replace(std::string_view place, std::string text) {
    if (place == text) {
        return;
    }
    const auto position = [](const patch& entry) {
        return std::pair(entry.place.data(), entry.place.size());
    };
    patch added{place, std::move(text)};
    const auto follower = std::ranges::upper_bound(patches_, position(added), {}, position);
    patches_.insert(follower, std::move(added));
}

std::optional<std::size_t> patches::new_size_of(std::string_view region) const {
    std::optional<std::size_t> size;
    for (const auto& [place, text] : patches_) {
        if (lies_in(place, region)) {
            size = size.value_or(region.size()) + text.size() - place.size();
        }
    }
    return size;
}

std::uint32_t patches::digest() const {
    std::string texts;
    for (const auto& each : patches_) {
        texts.append(each.text).push_back('\0');
    }
    return static_cast<std::uint32_t>(std::hash<std::string>{}(texts)) | 1U;
}

std::string patches::applied_to(std::string_view region) const {
    std::string result;
    result.reserve(new_size_of(region).value_or(region.size()));
    const auto* copied_until = region.begin();
    for (const auto& [place, text] : patches_) {
        if (lies_in(place, region)) {
            result.append(copied_until, place.begin()).append(text);
            copied_until = place.end();
        }
    }
    result.append(copied_until, region.end());
    return result;
}

}  // namespace mcrelay::body
