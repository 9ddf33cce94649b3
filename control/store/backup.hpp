#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "common/file_descriptor.hpp"
#include "control/store/connection.hpp"

namespace mcrelay::control::store {

// A copy of the store that is made a few pages at a time, so that writing goes on meanwhile. SQLite carries
// those writes into it, so it is the store as it was at the last step. Its file has no name once it is
// open, and so cannot be left behind.
class backup {
public:
    backup(const connection& source, const std::string& scratch_path);

    // Does a share of the copying. Once that is done, it returns the next bytes, and none after the last.
    [[nodiscard]] std::optional<std::string> next_bytes();

private:
    file_descriptor content_;
    connection target_;
    std::unique_ptr<sqlite3_backup, decltype(&sqlite3_backup_finish)> copying_{nullptr,
                                                                               sqlite3_backup_finish};
};

}  // namespace mcrelay::control::store
