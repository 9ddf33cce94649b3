#include "dataplane/ledger/kept_folder.hpp"

#include <cstring>

#include <fcntl.h>
#include <sys/stat.h>

#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::dataplane {

kept_folder::kept_folder(std::string path, std::string label)
    : path_(std::move(path)), label_(std::move(label)) {
    if (mkdir(path_.c_str(), S_IRWXU) == 0 || errno == EEXIST) {
        handle_ = file_descriptor(open(path_.c_str(), O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
    }
    struct stat status{};
    if (!handle_.is_open() || fstat(handle_.get(), &status) != 0) {
        fail(error_kind::system, "cannot use the folder {}: {}", path_, std::strerror(errno));
    }
    if (status.st_uid != geteuid() || (status.st_mode & (S_IWGRP | S_IWOTH)) != 0) {
        fail(error_kind::system, "another user can write in {}; remove it", path_);
    }
    std::string found(label_.size() + 1, '\0');
    const auto size = read(open_file("label").get(), found.data(), found.size());
    found.resize(static_cast<std::size_t>(std::max<ssize_t>(size, 0)));
    was_found_ = found == label_;
    if (!was_found_ && !found.empty()) {
        log::warning("{} is of another boot or version, so usage comes from the last checkpoint", path_);
        unlinkat(handle_.get(), "label", 0);
    }
}

file_descriptor kept_folder::open_file(const std::string& name) const {
    const int flags = O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC | (was_found_ ? 0 : O_TRUNC);
    file_descriptor file(openat(handle_.get(), name.c_str(), flags, S_IRUSR | S_IWUSR));
    if (!file.is_open()) {
        fail(error_kind::system, "cannot open {}/{}: {}", path_, name, std::strerror(errno));
    }
    return file;
}

void kept_folder::write_label() const {
    if (!was_found_ && write(open_file("label").get(), label_.data(), label_.size()) < 0) {
        log::error("cannot write in {}: {}; after a crash, sessions would have only their checkpoint", path_,
                   std::strerror(errno));
    }
}

}  // namespace mcrelay::dataplane
