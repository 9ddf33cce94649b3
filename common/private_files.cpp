#include "common/private_files.hpp"

#include <algorithm>
#include <array>
#include <filesystem>

#include <fcntl.h>
#include <sys/stat.h>

#include "common/log.hpp"

namespace mcrelay {
namespace {

namespace fs = std::filesystem;

// How the names of the relay's files begin. The folder may hold other programs' too.
constexpr std::array<std::string_view, 7> own_file_names{
    "control.sock",      "dataplane.sock",  "dpdk", "ledger", "mcrelay.db",
    "msrp-identity.pem", "usage.checkpoint"};

// Follows no link, since the dataplane is root and mcrelayd's user could have left one.
void close_file(const fs::path& path) {
    struct stat status{};
    if (lstat(path.c_str(), &status) != 0 || S_ISLNK(status.st_mode) || (status.st_mode & S_IRWXO) == 0) {
        return;
    }
    if (fchmodat(AT_FDCWD, path.c_str(), status.st_mode & (ALLPERMS ^ S_IRWXO), AT_SYMLINK_NOFOLLOW) != 0) {
        log::warning("{0} is open to other users; run chmod o= {0}", path.string());
    }
}

// Whoever can create files there could stand in for a socket. A sticky folder, like /tmp, is meant to be
// shared, and others may need to pass through any.
void close_folder(const fs::path& folder) {
    struct stat status{};
    if (stat(folder.c_str(), &status) == 0 && (status.st_mode & S_IWOTH) != 0 &&
        ((status.st_mode & S_ISVTX) != 0 ||
         chmod(folder.c_str(), status.st_mode & (ALLPERMS ^ S_IWOTH)) != 0)) {
        log::warning("other users can create files in {}; give the relay a folder of its own",
                     folder.string());
    }
    std::error_code absent;
    for (const auto& entry : fs::directory_iterator(folder, absent)) {
        const auto name = entry.path().filename().string();
        if (std::ranges::any_of(own_file_names, [&](auto own) { return name.starts_with(own); })) {
            close_file(entry.path());
        }
    }
}

}  // namespace

void close_to_other_users(const config& settings) {
    close_folder(settings.run_dir);
    close_folder(settings.state_dir);
    if (!settings.ng.socket.empty()) {
        close_file(settings.ng.socket + ".lock");
    }
}

}  // namespace mcrelay
