#include "common/drain_mark.hpp"

#include <cstring>

#include <fcntl.h>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "common/file_stamp.hpp"

namespace mcrelay {
namespace {

void set_mark(const std::string& path, bool is_set) {
    const bool is_done =
        is_set ? file_descriptor(
                     open(path.c_str(), O_RDONLY | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, 0640))
                     .is_open()
               : unlink(path.c_str()) == 0 || errno == ENOENT;
    if (!is_done) {
        fail(error_kind::system, "cannot {} {}: {}", is_set ? "create" : "remove", path,
             std::strerror(errno));
    }
}

}  // namespace

bool is_marked_draining(const std::string& run_dir) {
    return file_stamp::of(run_dir + "/draining").exists();
}

void mark_draining(const std::string& run_dir, bool drains) {
    set_mark(run_dir + "/draining", drains);
}

dataplane_run::dataplane_run(const std::string& run_dir) : path_(run_dir + "/dataplane.running") {
    if (!file_stamp::of(path_).exists()) {
        mark_draining(run_dir, /*drains=*/false);
    }
    // A new file has the right owner and mode, whatever was left there.
    set_mark(path_, /*is_set=*/false);
    set_mark(path_, /*is_set=*/true);
}

void dataplane_run::note_orderly_stop() const {
    unlink(path_.c_str());
}

}  // namespace mcrelay
