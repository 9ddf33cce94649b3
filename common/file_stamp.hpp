#pragma once

#include <cstdint>
#include <string>

#include <sys/stat.h>

namespace mcrelay {

// What shows that a file has been changed or exchanged. All is 0 for one that is missing.
struct file_stamp {
    std::uint64_t inode = 0;
    std::int64_t size = 0;
    std::int64_t written_ns = 0;
    // No program can set this one back, as those that restore files do with the other.
    std::int64_t changed_ns = 0;

    static file_stamp of(const std::string& path) {
        const auto in_ns = [](timespec time) { return time.tv_sec * 1'000'000'000 + time.tv_nsec; };
        struct stat status{};
        if (stat(path.c_str(), &status) != 0) {
            return {};
        }
        return {status.st_ino, status.st_size, in_ns(status.st_mtim), in_ns(status.st_ctim)};
    }

    [[nodiscard]] bool exists() const { return inode != 0; }
    bool operator==(const file_stamp&) const = default;
};

}  // namespace mcrelay
