#include "dataplane/ledger/checkpoint.hpp"

#include <filesystem>

#include <boost/container_hash/hash.hpp>
#include <fcntl.h>
#include <zlib.h>

#include "common/log.hpp"
#include "dataplane/ledger/usage_pages.hpp"
#include "dataplane/usage.pb.h"

namespace mcrelay::dataplane {
namespace {

constexpr std::uint32_t checkpoint_version = 1;
constexpr std::chrono::seconds between_checkpoints{5};
constexpr std::size_t pages_at_once = 4;

std::uint32_t checksum_of(const usage::Checkpoint& content) {
    auto sum = crc32(0, nullptr, 0);
    for (const auto& page : content.pages()) {
        sum = crc32_z(sum, reinterpret_cast<const Bytef*>(page.data()), page.size());
    }
    return static_cast<std::uint32_t>(sum);
}

// The old file stays until the new one is on the disk. Returns why it failed.
std::string write_checkpoint(const std::string& path, std::vector<std::string> pages) {
    usage::Checkpoint content;
    content.set_version(checkpoint_version);
    for (auto& page : pages) {
        content.add_pages(std::move(page));
    }
    content.set_checksum(checksum_of(content));
    const auto draft = path + ".new";
    unlink(draft.c_str());
    const file_descriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0640));
    if (file.is_open() && content.SerializeToFileDescriptor(file.get()) && fsync(file.get()) == 0 &&
        std::rename(draft.c_str(), path.c_str()) == 0) {
        const auto folder = std::filesystem::path(path).parent_path();
        fsync(file_descriptor(open(folder.c_str(), O_DIRECTORY | O_CLOEXEC)).get());
        return {};
    }
    auto cause = std::generic_category().message(errno);
    unlink(draft.c_str());
    return cause;
}

}  // namespace

checkpoint::checkpoint(const std::string& state_dir, ledger& source)
    : path_(state_dir + "/usage.checkpoint"),
      source_(source),
      began_at_(monotonic_clock::now()),
      taken_at_(began_at_) {
    std::error_code failure;
    std::filesystem::create_directories(state_dir, failure);
    if (failure) {
        fail(error_kind::system, "cannot create state_dir {}: {}", state_dir, failure.message());
    }
    try {
        load();
    } catch (const error& fault) {
        if (fault.kind() != error_kind::no_capacity && !source_.was_found()) {
            fail(error_kind::system, "{}: {}; restore it, or move it away to lose the usage in it", path_,
                 fault.what());
        }
        log::warning("{}: {}", path_, fault.what());
    }
    source_.mark_whole();
}

checkpoint::~checkpoint() {
    finish_writing();
    next_page_.reset();
    while (read_pages(pages_at_once)) {
    }
    start_writing();
    finish_writing();
}

void checkpoint::load() {
    const file_descriptor file(open(path_.c_str(), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC));
    if (!file.is_open() && errno == ENOENT) {
        return;
    }
    if (!file.is_open()) {
        throw error(error_kind::system, std::generic_category().message(errno));
    }
    usage::Checkpoint content;
    const bool parses = content.ParseFromFileDescriptor(file.get());
    if (content.version() > checkpoint_version && parses) {
        fail(error_kind::unsupported, "it has version {}, and this dataplane knows only up to {}",
             content.version(), checkpoint_version);
    }
    if (!parses || !content.has_checksum() || content.checksum() != checksum_of(content)) {
        fail(error_kind::invalid_input, "it is damaged");
    }
    for (const auto& page : content.pages()) {
        fill_from_usage_page(source_, page);
    }
    was_found_ = true;
}

bool checkpoint::poll(instant now) {
    if (writing_.valid() && writing_.wait_for(milliseconds(0)) != std::future_status::ready) {
        return false;
    }
    finish_writing();
    if (!next_page_ && now - began_at_ < between_checkpoints) {
        return false;
    }
    began_at_ = next_page_ ? began_at_ : now;
    const bool has_more = read_pages(pages_at_once);
    if (!has_more) {
        start_writing();
    }
    return has_more;
}

bool checkpoint::read_pages(std::size_t most) {
    if (!next_page_) {
        pages_.clear();
        digest_ = 0;
    }
    for (std::size_t count = 0; count < most; ++count) {
        auto page = read_usage_page(source_, next_page_.value_or(0));
        if (!page) {
            next_page_.reset();
            return false;
        }
        next_page_ = page->number + 1;
        if (!page->bytes.empty()) {
            boost::hash_combine(digest_, std::hash<std::string>{}(page->bytes));
            pages_.push_back(std::move(page->bytes));
        }
    }
    return true;
}

// A relay at rest leaves the disk alone, unless the file has been removed or changed.
void checkpoint::start_writing() {
    auto pages = std::exchange(pages_, {});
    if (digest_ == written_digest_ && file_stamp::of(path_) == written_stamp_) {
        taken_at_ = began_at_;
    } else {
        writing_ = std::async(std::launch::async, write_checkpoint, path_, std::move(pages));
    }
}

void checkpoint::finish_writing() {
    if (!writing_.valid()) {
        return;
    }
    const auto problem = writing_.get();
    written_digest_ = problem.empty() ? std::optional(digest_) : std::nullopt;
    written_stamp_ = file_stamp::of(path_);
    taken_at_ = problem.empty() ? began_at_ : taken_at_;
    if (std::exchange(problem_, problem) != problem) {
        problem.empty() ? log::info("{} is written again", path_)
                        : log::error("cannot write {}: {}; a reboot would lose usage", path_, problem);
    }
}

}  // namespace mcrelay::dataplane
