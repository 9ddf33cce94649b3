#pragma once

#include "common/units.hpp"
#include "dataplane/port/network.hpp"

namespace mcrelay::dataplane {

// Tells switches and neighbours that the interfaces' addresses are here, with gratuitous ARP and
// unsolicited neighbour advertisements. The kernel would do so only when a link or its MAC changes.
class announcer {
public:
    explicit announcer(network& interfaces) : network_(interfaces) {}

    void start(instant now);
    void stop() { next_ = instant::max(); }
    void poll(instant now);

private:
    void announce(const interface& way, const ip_address& address);

    network& network_;
    instant next_ = instant::max();
    milliseconds pause_{};
};

}  // namespace mcrelay::dataplane
