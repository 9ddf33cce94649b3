#pragma once

#include <optional>
#include <string>

#include "common/file_descriptor.hpp"
#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

// The Linux interface that a port's driver has opened. A driver's sockets die with the interface and say
// nothing, and the next interface may have the same name and index. This holds a socket that dies with them.
class watched_link {
public:
    watched_link(const netlink& kernel, int index);

    // Empty once the interface has been deleted or has left the namespace, even if it has come back.
    [[nodiscard]] std::optional<kernel_link> read() const;
    // Makes the interface promiscuous for as long as this lives, and so not beyond a crash.
    void hear_every_mac();

private:
    const netlink& kernel_;
    int index_;
    file_descriptor socket_;
    bool hears_every_mac_ = false;
};

}  // namespace mcrelay::dataplane
