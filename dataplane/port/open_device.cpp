#include "dataplane/port/open_device.hpp"

#include <algorithm>
#include <filesystem>

#include <net/if.h>
#include <rte_errno.h>

#include "common/error.hpp"

namespace mcrelay::dataplane {
namespace {

void check(int result, std::string_view attempt) {
    if (result < 0) {
        fail(error_kind::system, "cannot {}: {}", attempt, rte_strerror(-result));
    }
}

std::string af_packet_arguments(const nic_settings& settings) {
    return fmt::format("net_af_packet_{0},iface={0},qpairs={1},framesz={2},blocksz={2},framecnt=2048",
                       settings.device, settings.queues, largest_frame);
}

std::string absence_of(const pci_device& device) {
    const auto& name = device.address();
    if (std::error_code failure; !std::filesystem::exists(device.folder(), failure)) {
        return fmt::format("there is no PCI device {}; see \"dpdk-devbind.py --status\"", name);
    }
    if (!device.is_open_to_dpdk()) {
        const auto driver = device.driver();
        return fmt::format("{0} is bound to {1}; run dpdk-devbind.py -b vfio-pci {0}", name,
                           driver.empty() ? "no driver" : driver);
    }
    return "";
}

}  // namespace

std::string nic_settings::absence() const {
    if (const auto pci = pci_device::parse(device)) {
        return absence_of(*pci);
    }
    return linux_interface.empty() || if_nametoindex(linux_interface.c_str()) != 0
               ? ""
               : fmt::format("there is no Linux interface {}; see \"ip link\"", linux_interface);
}

open_device::open_device(const nic_settings& settings, const buffer_pool& buffers) : settings_(settings) {
    take_linux_interface();
    attach();
    try {
        configure(buffers);
        check(rte_eth_dev_start(id_), "start the port");
        take_mac();
        // Neighbour discovery and VRRP use multicast. Virtual ports do not filter, and say so by failing.
        rte_eth_allmulticast_enable(id_);
    } catch (...) {
        close();
        throw;
    }
}

open_device::~open_device() {
    close();
}

// Not every driver has rte_eth_dev_reset, and a new probe also serves a device that has been away.
void open_device::close() {
    alarm_.reset();
    rte_eth_dev_stop(id_);
    rte_eth_dev_close(id_);
    if (handle_ != nullptr) {
        rte_dev_remove(handle_);
    }
}

void open_device::take_linux_interface() {
    if (settings_.linux_interface.empty()) {
        return;
    }
    const auto found = kernel_.find_link(settings_.linux_interface);
    if (!found) {
        fail(error_kind::invalid_input, "there is no Linux interface {}; see \"ip link\"",
             settings_.linux_interface);
    }
    link_.emplace(kernel_, found->index);
    if (settings_.kind == device_kind::linux_interface) {
        borrowed_.emplace(kernel_, *found, settings_.mtu);
    } else if (!*found->settings.up) {
        kernel_.change_link(found->index, {.up = true});
    }
}

void open_device::attach() {
    const auto arguments = borrowed_ ? af_packet_arguments(settings_) : settings_.device;
    const auto pci = pci_device::parse(arguments);
    const auto name = pci ? pci->address() : arguments.substr(0, arguments.find(','));
    kernel_driver_ = pci ? pci->driver() : "";
    // DPDK probes the PCI devices itself as it starts.
    if (pci && rte_eth_dev_get_port_by_name(name.c_str(), &id_) == 0) {
        return;
    }
    if (const auto cause = settings_.absence(); !cause.empty()) {
        fail(error_kind::invalid_input, "{}", cause);
    }
    if (rte_dev_probe(arguments.c_str()) < 0 && !pci) {
        fail(error_kind::system, "DPDK cannot open {}; its own message is in the log above", arguments);
    }
    if (rte_eth_dev_get_port_by_name(name.c_str(), &id_) == 0) {
        return;
    }
    if (pci) {
        fail(error_kind::system,
             "DPDK did not take {} from {}; if it gave no reason above, install the NIC's librte-net "
             "package, and otherwise run mcrelayctl doctor",
             name, pci->driver());
    }
    fail(error_kind::invalid_input, "{} is not a network device", name);
}

void open_device::configure(const buffer_pool& buffers) {
    rte_eth_dev_info info{};
    check(rte_eth_dev_info_get(id_, &info), "read the port's abilities");
    handle_ = info.device;
    alarm_.emplace(id_, handle_);
    driver_ = info.driver_name;
    queues_ = static_cast<std::uint16_t>(
        std::min<std::size_t>({settings_.queues, info.max_rx_queues, info.max_tx_queues}));

    rte_eth_conf wanted{};
    wanted.intr_conf.rmv = (*info.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0 ? 1 : 0;
    // af_packet claims a limit of 1500 and then ignores it.
    wanted.rxmode.mtu = borrowed_ ? RTE_ETHER_MTU : settings_.mtu;
    wanted.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
    wanted.txmode.offloads =
        info.tx_offload_capa & (RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM);
    offloads_ = {.ipv4 = (wanted.txmode.offloads & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM) != 0,
                 .udp = (wanted.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM) != 0};
    const auto spread = info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP);
    if (queues_ > 1 && spread != 0) {
        wanted.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        wanted.rx_adv_conf.rss_conf.rss_hf = spread;
    }
    check(rte_eth_dev_configure(id_, queues_, queues_, &wanted),
          fmt::format("configure {} queues with an MTU of {}", queues_, settings_.mtu));

    std::uint16_t receive_descriptors = descriptors;
    std::uint16_t transmit_descriptors = descriptors;
    check(rte_eth_dev_adjust_nb_rx_tx_desc(id_, &receive_descriptors, &transmit_descriptors),
          "size the queues");
    const auto socket = static_cast<unsigned>(rte_eth_dev_socket_id(id_));
    for (std::uint16_t queue = 0; queue < queues_; ++queue) {
        check(rte_eth_rx_queue_setup(id_, queue, receive_descriptors, socket, nullptr, buffers.get()),
              "set up a receive queue");
        check(rte_eth_tx_queue_setup(id_, queue, transmit_descriptors, socket, nullptr),
              "set up a transmit queue");
    }
}

void open_device::take_mac() {
    rte_ether_addr own{};
    check(rte_eth_macaddr_get(id_, &own), "read the port's MAC");
    std::ranges::copy(own.addr_bytes, mac_.bytes.begin());
    if (!settings_.mac || *settings_.mac == mac_) {
        return;
    }
    mac_ = *settings_.mac;
    std::ranges::copy(mac_.bytes, own.addr_bytes);
    // A borrowed link keeps its own MAC, which a crash could not put back.
    if (borrowed_ || rte_eth_dev_default_mac_addr_set(id_, &own) != 0) {
        link_ ? link_->hear_every_mac() : static_cast<void>(rte_eth_promiscuous_enable(id_));
    }
}

bool open_device::is_link_up() const {
    // The drivers that open a Linux interface say that it is always up.
    if (link_) {
        const auto link = link_->read();
        return link && link->has_carrier;
    }
    rte_eth_link link{};
    return rte_eth_link_get_nowait(id_, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

std::string open_device::fault() const {
    if (const char* cause = alarm_->cause()) {
        return fmt::format("{} {}", settings_.device, cause);
    }
    if (!link_) {
        // Only vfio asks before it takes a device away.
        const auto pci = pci_device::parse(settings_.device);
        return pci && pci->driver() != kernel_driver_ ? settings_.device + " was removed" : "";
    }
    const auto& name = settings_.linux_interface;
    const auto link = link_->read();
    if (!link) {
        return name + " was removed";
    }
    // A NIC may go on filling an AF_XDP socket's buffers for as long as its interface exists.
    const bool is_replaced = link->name != name && kernel_.find_link(name);
    return is_replaced && !settings_.is_af_xdp ? name + " was replaced" : "";
}

void open_device::restore() {
    const auto link = link_ ? link_->read() : std::nullopt;
    if (!link) {
        return;
    }
    if (link->settings.mac != mac_) {
        link_->hear_every_mac();
    }
    if (borrowed_) {
        borrowed_->restore(*link);
    }
    // That is how an operator takes a port out of service, so it is not undone.
    if (!*link->settings.up) {
        fail(error_kind::unavailable, "{0} has been set down; run \"ip link set {0} up\"", link->name);
    }
    if (settings_.is_af_xdp && !kernel_.has_xdp_program(link->index)) {
        fail(error_kind::unavailable, "{} has lost its XDP program; restart the dataplane", link->name);
    }
}

}  // namespace mcrelay::dataplane
