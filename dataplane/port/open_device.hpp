#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "common/address.hpp"
#include "common/devices.hpp"
#include "dataplane/port/borrowed_link.hpp"
#include "dataplane/port/buffer_pool.hpp"
#include "dataplane/port/port_alarm.hpp"
#include "dataplane/port/topology.hpp"
#include "dataplane/port/watched_link.hpp"

namespace mcrelay::dataplane {

struct nic_settings {
    std::string device;
    // These three are read at the start, since what a name means depends on which interfaces exist.
    device_kind kind = device_kind::linux_interface;
    std::string linux_interface;
    bool is_af_xdp = false;
    std::optional<mac_address> mac;
    std::uint16_t mtu = 0;
    // The device may have fewer.
    std::size_t queues = 0;

    // Why the device cannot be opened, if a look at the kernel shows that.
    [[nodiscard]] std::string absence() const;
};

// A started ethdev port, from the probe of its device to the removal. One thread may use it at a time.
class open_device {
public:
    static constexpr std::uint16_t descriptors = 1024;

    open_device(const nic_settings& settings, const buffer_pool& buffers);
    open_device(const open_device&) = delete;
    open_device& operator=(const open_device&) = delete;
    ~open_device();

    [[nodiscard]] std::uint16_t id() const { return id_; }
    [[nodiscard]] std::size_t queues() const { return queues_; }
    [[nodiscard]] const std::string& driver() const { return driver_; }
    [[nodiscard]] const mac_address& mac() const { return mac_; }
    [[nodiscard]] checksum_offloads offloads() const { return offloads_; }
    [[nodiscard]] bool is_link_up() const;

    // Why the device will carry nothing until it is opened again. Empty if it is sound.
    [[nodiscard]] std::string fault() const;
    // Undoes changes to its Linux interface. Throws if that cannot carry traffic as it is.
    void restore();

private:
    void take_linux_interface();
    void attach();
    void configure(const buffer_pool& buffers);
    void take_mac();
    void close();

    const nic_settings& settings_;
    // Its own, since it may be opened on another thread than the one that uses it.
    netlink kernel_;
    std::optional<watched_link> link_;
    std::optional<borrowed_link> borrowed_;
    std::optional<port_alarm> alarm_;
    std::uint16_t id_ = 0;
    rte_device* handle_ = nullptr;
    std::uint16_t queues_ = 0;
    std::string driver_;
    // Only for a PCI device.
    std::string kernel_driver_;
    mac_address mac_;
    checksum_offloads offloads_;
};

}  // namespace mcrelay::dataplane
