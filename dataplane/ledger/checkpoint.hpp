#pragma once

#include <future>
#include <optional>
#include <string>
#include <vector>

#include "common/file_stamp.hpp"
#include "common/units.hpp"
#include "dataplane/ledger/ledger.hpp"

namespace mcrelay::dataplane {

// Copies the ledger to state_dir every few seconds, for when run_dir is gone, as it is after a reboot.
class checkpoint {
public:
    // Adds the last copy to the ledger. Throws if that is unusable and the ledger was not found either.
    checkpoint(const std::string& state_dir, ledger& source);
    checkpoint(const checkpoint&) = delete;
    checkpoint& operator=(const checkpoint&) = delete;
    // Writes a last one, which is exact if the workers have stopped.
    ~checkpoint();

    [[nodiscard]] bool was_found() const { return was_found_; }
    // Does a little of the work that is due. True if more remains.
    bool poll(instant now);
    // When the usage on disk was last known to be current.
    [[nodiscard]] instant taken_at() const { return taken_at_; }

private:
    void load();
    // False once there are no more.
    bool read_pages(std::size_t most);
    void start_writing();
    void finish_writing();

    std::string path_;
    ledger& source_;
    bool was_found_ = false;
    std::optional<std::uint32_t> next_page_;
    std::vector<std::string> pages_;
    std::size_t digest_ = 0;
    std::optional<std::size_t> written_digest_;
    file_stamp written_stamp_;
    instant began_at_;
    instant taken_at_;
    // Why it failed, or nothing.
    std::future<std::string> writing_;
    std::string problem_;
};

}  // namespace mcrelay::dataplane
