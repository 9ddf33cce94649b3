#include "dataplane/ledger/kept_file.hpp"

#include <cstring>
#include <new>

#include <fcntl.h>
#include <sys/mman.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "dataplane/port/table_memory.hpp"

namespace mcrelay::dataplane {
namespace {

// MADV_COLLAPSE of Linux 6.1, which gives huge pages even on a tmpfs that was mounted without them.
constexpr int collapse_into_huge_page = 25;

}  // namespace

kept_file::kept_file(const kept_folder& folder, const std::string& name, std::span<std::byte> room)
    : path_(folder.path() + "/" + name), file_(folder.open_file(name)), room_(room) {
    const off_t size = lseek(file_.get(), 0, SEEK_END);
    if (size < 0 || (std::cmp_greater(size, room_.size()) &&
                     ftruncate(file_.get(), static_cast<off_t>(room_.size())) != 0)) {
        fail(error_kind::system, "cannot open {}: {}", path_, std::strerror(errno));
    }
    while (std::cmp_less(mapped_, size) && grow()) {
    }
}

bool kept_file::grow() {
    constexpr auto size = table_memory::page_size;
    if (mapped_ == room_.size()) {
        return false;
    }
    void* page = &room_[mapped_];
    const auto offset = static_cast<off_t>(mapped_);
    // Without the space reserved, a full file system would kill whichever thread wrote there first.
    const int refusal = posix_fallocate(file_.get(), offset, size);
    if (refusal != 0) {
        log::error("cannot extend {}: {}; after a crash, some sessions would have only their checkpoint",
                   path_, std::strerror(refusal));
    }
    const int sharing = refusal == 0 ? MAP_SHARED : MAP_PRIVATE | MAP_ANONYMOUS;
    if (mmap(page, size, PROT_READ | PROT_WRITE, sharing | MAP_FIXED | MAP_POPULATE, file_.get(), offset) ==
        MAP_FAILED) {
        throw std::bad_alloc();
    }
    madvise(page, size, collapse_into_huge_page);
    mapped_ += size;
    return true;
}

}  // namespace mcrelay::dataplane
