#include "control/body/patches.hpp"

#include <algorithm>
#include <utility>

namespace mcrelay::body {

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
        if (place.begin() >= region.begin() && place.end() <= region.end()) {
            size = size.value_or(region.size()) + text.size() - place.size();
        }
    }
    return size;
}

std::string patches::applied_to(std::string_view original) const {
    std::string result;
    result.reserve(new_size_of(original).value_or(original.size()));
    const auto* copied_until = original.begin();
    for (const auto& [place, text] : patches_) {
        result.append(copied_until, place.begin()).append(text);
        copied_until = place.end();
    }
    result.append(copied_until, original.end());
    return result;
}

}  // namespace mcrelay::body
