#include "control/store/backup.hpp"

#include <fcntl.h>

#include "common/error.hpp"

namespace mcrelay::control::store {
namespace {

constexpr int pages_in_a_step = 256;
constexpr std::size_t bytes_in_a_step = 1U << 20U;

file_descriptor create_scratch_file(const std::string& path) {
    unlink(path.c_str());
    file_descriptor file(open(path.c_str(), O_RDONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!file.is_open()) {
        fail(error_kind::system, "cannot create {}: {}", path, std::generic_category().message(errno));
    }
    return file;
}

}  // namespace

backup::backup(const connection& source, const std::string& scratch_path)
    : content_(create_scratch_file(scratch_path)), target_(scratch_path) {
    target_.execute("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF");
    unlink(scratch_path.c_str());
    copying_.reset(sqlite3_backup_init(target_.handle(), "main", source.handle(), "main"));
    target_.check(copying_ ? SQLITE_OK : sqlite3_errcode(target_.handle()));
}

std::optional<std::string> backup::next_bytes() {
    if (copying_) {
        const int result = sqlite3_backup_step(copying_.get(), pages_in_a_step);
        target_.check(result);
        if (result == SQLITE_DONE) {
            target_.check(sqlite3_backup_finish(copying_.release()));
        }
        return std::string();
    }
    std::string bytes(bytes_in_a_step, '\0');
    const auto size = read(content_.get(), bytes.data(), bytes.size());
    if (size < 0) {
        fail(error_kind::system, "cannot read the backup: {}", std::generic_category().message(errno));
    }
    bytes.resize(static_cast<std::size_t>(size));
    return bytes.empty() ? std::nullopt : std::optional(std::move(bytes));
}

}  // namespace mcrelay::control::store
