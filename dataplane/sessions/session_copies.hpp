#pragma once

#include <map>
#include <string>

#include "common/link.pb.h"
#include "common/message_rules.hpp"

namespace mcrelay::dataplane {

// mcrelayd's own record of each session, unread. A mcrelayd that has lost its store gets them back from here,
// so that the calls go on.
class session_copies {
public:
    // Swapped in, since assigning would keep the room of a longer one.
    void keep(session_id id, std::string copy) { copies_[id].swap(copy); }
    void forget(session_id id) { copies_.erase(id); }

    void read_after(session_id after, link::Copies& reply) const {
        constexpr std::size_t most_bytes = 1U << 20U;
        std::size_t size = 0;
        for (auto entry = copies_.upper_bound(after); entry != copies_.end(); ++entry) {
            (*reply.mutable_sessions())[entry->first] = entry->second;
            size += sizeof *entry + entry->second.size();
            if (size > most_bytes) {
                reply.set_more_after(entry->first);
                return;
            }
        }
    }

private:
    std::map<session_id, std::string> copies_;
};

}  // namespace mcrelay::dataplane
