#include "dataplane/port/port_alarm.hpp"

#include <array>
#include <thread>

namespace mcrelay::dataplane {
namespace {

constexpr std::array port_events{RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV};

}  // namespace

port_alarm::port_alarm(std::uint16_t port, const rte_device* device)
    : port_(port), device_(rte_dev_name(device)) {
    for (const auto event : port_events) {
        rte_eth_dev_callback_register(port_, event, on_port_event, this);
    }
    // vfio asks for its device back this way, and whoever unbinds the device waits until it is closed.
    rte_dev_event_callback_register(device_.c_str(), on_device_event, this);
}

// DPDK refuses to remove a callback while it runs.
port_alarm::~port_alarm() {
    for (const auto event : port_events) {
        while (rte_eth_dev_callback_unregister(port_, event, on_port_event, this) == -EAGAIN) {
            std::this_thread::yield();
        }
    }
    while (rte_dev_event_callback_unregister(device_.c_str(), on_device_event, this) == -EAGAIN) {
        std::this_thread::yield();
    }
}

int port_alarm::on_port_event(std::uint16_t /*port*/, rte_eth_event_type event, void* self,
                              void* /*details*/) {
    static_cast<port_alarm*>(self)->cause_ = event == RTE_ETH_EVENT_INTR_RESET ? "was reset" : "was removed";
    return 0;
}

void port_alarm::on_device_event(const char* /*name*/, rte_dev_event_type event, void* self) {
    if (event == RTE_DEV_EVENT_REMOVE) {
        static_cast<port_alarm*>(self)->cause_ = "was removed";
    }
}

}  // namespace mcrelay::dataplane
