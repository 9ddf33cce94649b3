#pragma once

#include <map>
#include <string>
#include <vector>

#include <lz4.h>

#include "common/link.pb.h"
#include "common/message_rules.hpp"

namespace mcrelay::dataplane {

// mcrelayd's own record of each session, unread. A mcrelayd that has lost its store gets them back from here,
// so that the calls go on. Records are much alike, so each is compressed against a few earlier ones.
class session_copies {
public:
    session_copies() { LZ4_loadDict(&primed_, nullptr, 0); }
    session_copies(const session_copies&) = delete;
    session_copies& operator=(const session_copies&) = delete;

    void keep(session_id id, const std::string& copy);
    void forget(session_id id) { copies_.erase(id); }
    void read_after(session_id after, link::Copies& reply) const;

private:
    struct packed_copy {
        std::vector<char> bytes;
        int original_size = 0;
    };

    [[nodiscard]] packed_copy pack(const std::string& copy) const;
    [[nodiscard]] std::string unpack(const packed_copy& packed) const;

    // LZ4 counts back from its end, so it may grow at the front.
    std::string dictionary_;
    LZ4_stream_t primed_{};
    std::map<session_id, packed_copy> copies_;
};

}  // namespace mcrelay::dataplane
