#include "control/cli/backup_file.hpp"

#include <cstring>
#include <filesystem>

#include <fcntl.h>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "control/cli/streams.hpp"

namespace mcrelay::cli {
namespace {

void require_written(bool holds, const std::string& path) {
    if (!holds) {
        fail(error_kind::system, "cannot write {}: {}", path, std::strerror(errno));
    }
}

std::uint64_t copy_parts(client& relay, const file_descriptor& file, const std::string& path) {
    std::uint64_t size = 0;
    v1::BackupRequest request;
    do {
        const auto part = relay.call(request);
        write_all(file.get(), part.content(), path);
        size += part.content().size();
        request.set_page_token(part.next_page_token());
    } while (!request.page_token().empty());
    return size;
}

}  // namespace

std::uint64_t write_backup(client& relay, const std::string& path) {
    namespace fs = std::filesystem;
    std::error_code unknown;
    // Renaming would put the backup in the place of a device, or of the link itself.
    if (const auto found = fs::symlink_status(path, unknown);
        fs::exists(found) && !fs::is_regular_file(found)) {
        fail(error_kind::invalid_input, "{} is not an ordinary file", path);
    }
    if (fs::exists(path + "-wal", unknown)) {
        fail(error_kind::invalid_input, "{} is a store that is in use, or was not closed; name another file",
             path);
    }
    // It has users' names and call records, so only its owner may read it.
    auto draft = path + ".XXXXXX";
    const file_descriptor file(mkostemp(draft.data(), O_CLOEXEC));
    require_written(file.is_open(), path);
    try {
        const auto size = copy_parts(relay, file, path);
        require_written(fsync(file.get()) == 0 && std::rename(draft.c_str(), path.c_str()) == 0, path);
        const auto folder = fs::absolute(path).parent_path();
        fsync(file_descriptor(open(folder.c_str(), O_DIRECTORY | O_CLOEXEC)).get());
        return size;
    } catch (const error&) {
        unlink(draft.c_str());
        throw;
    }
}

}  // namespace mcrelay::cli
