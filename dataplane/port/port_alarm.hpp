#pragma once

#include <atomic>
#include <cstdint>
#include <string>

#include <rte_dev.h>
#include <rte_ethdev.h>

namespace mcrelay::dataplane {

// Hears from DPDK's interrupt thread that a port has stopped working: the physical function has reset
// it, or its device is being taken away.
class port_alarm {
public:
    port_alarm(std::uint16_t port, const rte_device* device);
    port_alarm(const port_alarm&) = delete;
    port_alarm& operator=(const port_alarm&) = delete;
    ~port_alarm();

    // Completes a sentence about the device. Null while nothing has happened.
    [[nodiscard]] const char* cause() const { return cause_; }

private:
    static int on_port_event(std::uint16_t port, rte_eth_event_type event, void* self, void* details);
    static void on_device_event(const char* name, rte_dev_event_type event, void* self);

    std::uint16_t port_;
    std::string device_;
    std::atomic<const char*> cause_{nullptr};
};

}  // namespace mcrelay::dataplane
