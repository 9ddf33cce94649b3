#include "control/store/witness.hpp"

#include <cstring>

#include <fcntl.h>
#include <fmt/core.h>

#include "common/boot_id.hpp"
#include "common/file_descriptor.hpp"
#include "common/file_stamp.hpp"

namespace mcrelay::control::store {
namespace {

// The file holds the structure as it is, so any change to it needs a new version.
constexpr unsigned note_version = 1;
static_assert(sizeof(witness::note) == 96 && std::is_trivially_copyable_v<witness::note>);

std::optional<std::string> read_small_file(const std::string& path) {
    const file_descriptor file(open(path.c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
    std::string content(256, '\0');
    const auto size = read(file.get(), content.data(), content.size());
    return size < 0 ? std::nullopt : std::optional(content.substr(0, static_cast<std::size_t>(size)));
}

// In place, so that it needs no new space. Evidence that cannot be brought up to date must not stay.
void overwrite(const std::string& path, std::string_view content) {
    const file_descriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0660));
    if (std::cmp_not_equal(::write(file.get(), content.data(), content.size()), content.size())) {
        unlink(path.c_str());
    }
}

}  // namespace

witness::witness(const config& settings)
    : store_path_(database::path_in(settings.state_dir)),
      seal_path_(store_path_ + "-in-step"),
      note_path_(database::path_in(settings.run_dir) + "-witness"),
      label_(fmt::format("mcrelay witness {} of boot {}\n", note_version, boot_id())),
      earlier_seal_(read_small_file(seal_path_)),
      had_file_(file_stamp::of(store_path_).exists()),
      matches_seal_(earlier_seal_ == seal()),
      was_written_in_this_boot_(file_stamp::of(store_path_).written_ns >=
                                file_stamp::of(settings.control_socket() + ".lock").written_ns) {
    if (const auto content = read_small_file(note_path_).value_or("");
        content.starts_with(label_) && content.size() >= label_.size() + sizeof(note)) {
        std::memcpy(&earlier_.emplace(note{}), &content[label_.size()], sizeof(note));
    }
}

witness::~witness() {
    if (written_ && !written_->is_ahead) {
        overwrite(seal_path_, seal());
    }
}

std::string witness::seal() const {
    const auto stamp = file_stamp::of(store_path_);
    return fmt::format("mcrelay seal 1 of file {} changed at {}\n", stamp.inode, stamp.changed_ns);
}

witness::verdict witness::judge(const std::optional<bookmark>& found) const {
    if (!found) {
        return earlier_ || earlier_seal_ || had_file_ ? verdict::behind : verdict::unproven;
    }
    if (earlier_) {
        const bool has_all = !earlier_->is_ahead && found->origin == earlier_->origin &&
                             found->written_unix_us >= earlier_->written_unix_us;
        return has_all ? verdict::whole : verdict::behind;
    }
    // The releases before schema 3 left no note, and an empty seal for as long as they could write.
    if (found->origin == 0 && earlier_seal_ == "") {
        return was_written_in_this_boot_ ? verdict::whole : verdict::unproven;
    }
    return matches_seal_ ? verdict::whole : verdict::behind;
}

void witness::write(const note& latest) {
    if (!std::exchange(written_, latest)) {
        unlink(seal_path_.c_str());
    }
    overwrite(note_path_, label_ + std::string(reinterpret_cast<const char*>(&latest), sizeof latest));
}

}  // namespace mcrelay::control::store
