#pragma once

#include <optional>
#include <string>

#include "common/config.hpp"
#include "control/store/database.hpp"

namespace mcrelay::control::store {

// A store that was emptied, cut short or restored from a copy looks sound, so the evidence is kept outside
// it. While the host runs, a note in run_dir says how far the store had come. Across a reboot, a seal in
// state_dir names the very file that mcrelayd closed.
class witness {
public:
    enum class verdict : std::uint8_t {
        // It has all that mcrelayd has told anyone.
        whole,
        // Nothing shows that, and nothing shows a loss.
        unproven,
        behind,
    };

    struct note {
        std::uint64_t origin = 0;
        std::uint64_t written_unix_us = 0;
        std::uint64_t last_sequence = 0;
        pair_mark role;
        // Changes have taken effect that the store could not take.
        bool is_ahead = false;
        // The sessions that only the dataplane has are not in the store yet.
        bool awaits_recovery = false;
    };

    // It must be made before the database is opened, and outlast it.
    explicit witness(const config& settings);
    ~witness();

    // What the last mcrelayd of this boot left.
    [[nodiscard]] const std::optional<note>& earlier() const { return earlier_; }
    [[nodiscard]] verdict judge(const std::optional<bookmark>& found) const;
    // After each attempt to write the store, and before anyone hears of it.
    void write(const note& latest);

private:
    [[nodiscard]] std::string seal() const;

    std::string store_path_;
    std::string seal_path_;
    std::string note_path_;
    std::string label_;
    std::optional<note> earlier_;
    std::optional<std::string> earlier_seal_;
    bool had_file_ = false;
    bool matches_seal_ = false;
    bool was_written_in_this_boot_ = false;
    std::optional<note> written_;
};

}  // namespace mcrelay::control::store
