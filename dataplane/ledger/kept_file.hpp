#pragma once

#include <cstddef>
#include <span>
#include <string>

#include "dataplane/ledger/kept_folder.hpp"

namespace mcrelay::dataplane {

// A file that is used as memory, so that what is written there outlasts the process at no cost.
class kept_file {
public:
    // Maps as much of the file as `room` holds. That must be whole huge pages of unused address space.
    kept_file(const kept_folder& folder, const std::string& name, std::span<std::byte> room);

    [[nodiscard]] std::span<std::byte> bytes() const { return room_.first(mapped_); }
    // Adds a huge page of zeros. False if the room is used up.
    [[nodiscard]] bool grow();

private:
    std::string path_;
    file_descriptor file_;
    std::span<std::byte> room_;
    std::size_t mapped_ = 0;
};

}  // namespace mcrelay::dataplane
