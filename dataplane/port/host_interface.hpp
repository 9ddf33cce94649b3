#pragma once

#include <atomic>
#include <vector>

#include "common/config.hpp"
#include "common/file_descriptor.hpp"
#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

// The TAP device through which the kernel shares an interface's MAC and addresses, with the configured
// routes. It goes away with this object.
class host_interface {
public:
    host_interface(const netlink& kernel, interface_config settings, const mac_address& mac,
                   unsigned route_metric);

    // Reads and writes whole untagged frames, and never blocks. The number stays when the device is made
    // again, and `generation` then rises. Any thread may call these two.
    [[nodiscard]] int descriptor() const { return descriptor_.get(); }
    [[nodiscard]] unsigned generation() const { return generation_; }

    [[nodiscard]] const std::string& name() const { return settings_.name; }
    [[nodiscard]] int link() const { return link_; }

    // Puts back the device, and whatever it lacks of its settings, addresses and routes. What others have
    // added stays. It throws the first failure, once it has tried the rest.
    void restore();
    // Removes the routes that are no longer wanted, and adds the new ones as far as the kernel takes them.
    void set_routes(const std::vector<route_config>& routes);

private:
    void create();
    void tune() const;
    [[nodiscard]] std::vector<ip_prefix> wanted_addresses() const;
    [[nodiscard]] std::vector<route_entry> wanted_routes() const;
    // Returns how many were missing.
    std::size_t add_addresses_and_routes() const;

    const netlink& kernel_;
    interface_config settings_;
    mac_address mac_;
    unsigned route_metric_;
    file_descriptor descriptor_;
    std::atomic<unsigned> generation_{0};
    int link_ = 0;
};

}  // namespace mcrelay::dataplane
