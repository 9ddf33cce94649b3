#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <utility>

#include <boost/smart_ptr/intrusive_ptr.hpp>

#include "dataplane/port/netlink.hpp"
#include "dataplane/port/next_hop.hpp"
#include "dataplane/port/table_memory.hpp"
#include "dataplane/port/topology.hpp"

namespace mcrelay::dataplane {

using next_hop_ref = boost::intrusive_ptr<next_hop>;

inline void intrusive_ptr_add_ref(next_hop* hop) {
    ++hop->users;
}
void intrusive_ptr_release(next_hop* hop);

struct route {
    interface_index interface = 0;
    ip_address next_hop;
    std::uint16_t mtu = 0;
};

// Routes and neighbours as the kernel has them, for the control thread. The kernel is asked once for
// each leg, which honours policy rules and multipath routes and keeps look-ups out of the fast path.
class next_hop_table {
public:
    struct changes {
        bool routes = false;
        // A next hop became usable.
        bool resolved = false;
    };

    next_hop_table(const netlink& kernel, const topology& layout, table_memory& memory)
        : kernel_(kernel), layout_(layout), memory_(memory) {}

    // The best route through a host interface.
    [[nodiscard]] std::optional<route> find_route(const ip_address& destination,
                                                  std::optional<local_index> source, bool pinned) const;

    // Starts resolving it at once, so that it is usually known before the first packet.
    // The reference must outlive the rules that point to it.
    next_hop_ref acquire(const route& way);

    void resolve(interface_index interface, const ip_address& address);
    changes follow_kernel();
    // Rises whenever `follow_kernel` finds that links, addresses or routes have changed.
    [[nodiscard]] std::uint64_t kernel_changes() const { return kernel_changes_; }
    // A standby could not be answered, and each failure would cost a second after it took over.
    void stop_resolving() { is_resolving_ = false; }
    void start_resolving();

private:
    friend void intrusive_ptr_release(next_hop* hop);
    [[nodiscard]] std::optional<interface_index> interface_of(int link) const;
    bool learn(const kernel_neighbour& neighbour);

    const netlink& kernel_;
    const topology& layout_;
    table_memory& memory_;
    netlink_monitor monitor_;
    std::map<std::pair<interface_index, ip_address>, next_hop*> hops_;
    // Something may have changed before the monitor was opened.
    std::uint64_t kernel_changes_ = 1;
    bool resolved_ = false;
    bool is_resolving_ = true;
    bool warned_of_overflow_ = false;
};

}  // namespace mcrelay::dataplane
