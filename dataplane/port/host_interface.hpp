#pragma once

#include "common/config.hpp"
#include "common/file_descriptor.hpp"
#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

// The TAP device through which the kernel shares an interface's MAC and addresses. It goes away with
// this object.
class host_interface {
public:
    host_interface(const netlink& kernel, const interface_config& settings, const mac_address& mac,
                   unsigned route_metric);

    // Reads and writes whole untagged frames, and never blocks.
    [[nodiscard]] int descriptor() const { return device_.get(); }
    [[nodiscard]] int link() const { return link_; }

private:
    file_descriptor device_;
    int link_ = 0;
};

}  // namespace mcrelay::dataplane
