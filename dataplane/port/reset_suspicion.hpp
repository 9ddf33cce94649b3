#pragma once

#include <optional>
#include <string_view>
#include <utility>

#include "common/units.hpp"

namespace mcrelay::dataplane {

// The igb driver does not always tell of a reset of its virtual function, and ixgbe's has the same kind of
// mailbox. Setting the physical function down resets it, and so does setting it up. Each shows in the link,
// so such a port is trusted only if it was opened after its link last changed.
class reset_suspicion {
public:
    static bool applies_to(std::string_view driver) { return driver.ends_with("_vf"); }

    // Takes the state of an open port's link. True if the port must be opened again.
    bool arises(bool is_link_up, instant now) {
        if (!is_link_up && now < link_due_at_) {
            return false;
        }
        link_due_at_ = {};
        return std::exchange(had_link_, is_link_up).value_or(is_link_up) != is_link_up;
    }

    void note_fault() { had_link_ = false; }
    // Opening drops the link for a moment, which must not lead to opening again without end.
    void note_opened(instant now) { link_due_at_ = now + std::chrono::seconds(5); }

private:
    std::optional<bool> had_link_;
    instant link_due_at_;
};

}  // namespace mcrelay::dataplane
