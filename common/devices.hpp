#pragma once

#include <filesystem>
#include <optional>
#include <string>

// What the `device` of an interface names, and what sysfs knows of it and of the cores.
namespace mcrelay {

enum class device_kind { linux_interface, pci, virtual_device };

device_kind kind_of_device(const std::string& device);

bool is_af_xdp(const std::string& device);
// The Linux interface that the device is, or that its driver opens. Empty if there is none.
std::string linux_interface_of(const std::string& device);

class pci_device {
public:
    // Takes "3b:00.0" or "0000:3b:00.0", with or without a driver's arguments after a comma.
    static std::optional<pci_device> parse(const std::string& device);

    // In the kernel's own spelling.
    [[nodiscard]] const std::string& address() const { return address_; }
    [[nodiscard]] std::filesystem::path folder() const { return "/sys/bus/pci/devices/" + address_; }
    // Empty if it has none.
    [[nodiscard]] std::string driver() const;
    [[nodiscard]] bool is_on_uio() const;
    // On vfio-pci or uio, or on one of the Mellanox drivers, which share the device with DPDK.
    [[nodiscard]] bool is_open_to_dpdk() const;

private:
    explicit pci_device(std::string address) : address_(std::move(address)) {}

    std::string address_;
};

// 0 on a kernel without NUMA.
unsigned numa_node_of(unsigned core);

}  // namespace mcrelay
