#pragma once

#include <string>

#include "control/service/recent.hpp"
#include "control/session/requests.hpp"
#include "control/session/session.hpp"

namespace mcrelay::control {

// The branches of sessions that have just ended. A proxy that gives up on one phone and tries the next starts
// a new session under the same tags, which the first phone's late failure must not end.
class ended_branches {
public:
    void note(const session& ending, instant now) {
        for (std::size_t number = 1; ending.forks && number < ending.forks->branches.size(); ++number) {
            names_.put(key_for(ending.call_id, ending.forks->branches[number].name), true, 0, now);
        }
    }

    [[nodiscard]] bool has(const session_ref& ref, instant now) const {
        return names_.find(key_for(ref.call_id, ref.branch), now) != nullptr;
    }

private:
    static std::string key_for(const std::string& call_id, const std::string& name) {
        return call_id + '\n' + name;
    }

    // A cancelled INVITE has 32 seconds for its final response (RFC 3261 section 9.1).
    recent<bool> names_{std::chrono::seconds(32), 8U << 20U};
};

}  // namespace mcrelay::control
