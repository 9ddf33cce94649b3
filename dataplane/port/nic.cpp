#include "dataplane/port/nic.hpp"

#include <algorithm>
#include <filesystem>

#include <rte_dev.h>
#include <rte_errno.h>

#include "common/devices.hpp"
#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr std::uint16_t descriptors = 1024;
constexpr unsigned handover_capacity = 1024;
static_assert(nic::buffers_per_queue == 2 * descriptors + handover_capacity);

void check(int result, std::string_view attempt) {
    if (result < 0) {
        fail(error_kind::system, "cannot {}: {}", attempt, rte_strerror(-result));
    }
}

std::string af_packet_arguments(const nic_settings& settings) {
    return fmt::format("net_af_packet_{0},iface={0},qpairs={1},framesz={2},blocksz={2},framecnt=2048",
                       settings.device, settings.workers, largest_frame);
}

[[noreturn]] void explain_missing(const pci_device& device) {
    const auto& name = device.address();
    if (!std::filesystem::exists(device.folder())) {
        fail(error_kind::invalid_input, "there is no PCI device {}; see \"dpdk-devbind.py --status\"", name);
    }
    const auto driver = device.driver();
    if (!device.is_open_to_dpdk()) {
        fail(error_kind::system, "{0} is bound to {1}; run dpdk-devbind.py -b vfio-pci {0}", name,
             driver.empty() ? "no driver" : driver);
    }
    fail(error_kind::system,
         "DPDK did not take {} from {}; if it gave no reason above, install the NIC's librte-net package, "
         "and otherwise run mcrelayctl doctor",
         name, driver);
}

std::uint16_t attach(const std::string& arguments) {
    const auto pci = pci_device::parse(arguments);
    const auto name = pci ? pci->address() : arguments.substr(0, arguments.find(','));
    if (!pci && rte_dev_probe(arguments.c_str()) < 0) {
        fail(error_kind::system, "DPDK cannot open {}; its own message is in the log above", arguments);
    }
    std::uint16_t id = 0;
    if (rte_eth_dev_get_port_by_name(name.c_str(), &id) == 0) {
        return id;
    }
    if (pci) {
        explain_missing(*pci);
    }
    fail(error_kind::invalid_input, "{} is not a network device", name);
}

}  // namespace

std::uint16_t nic::frame_size_for(const std::string& device, std::uint16_t mtu) {
    // af_packet has the kernel reassemble IPv4 fragments, so its frames outgrow the MTU.
    if (kind_of_device(device) == device_kind::linux_interface) {
        return largest_frame;
    }
    // NICs count their buffers in whole kilobytes.
    return std::max<std::uint16_t>(RTE_MBUF_DEFAULT_DATAROOM, RTE_ALIGN_CEIL(mtu + 64, 1024));
}

nic::nic(const netlink& kernel, const nic_settings& settings, const buffer_pool& buffers)
    : device_(settings.device) {
    if (kind_of_device(device_) == device_kind::linux_interface) {
        borrowed_.emplace(kernel, device_, settings.mtu);
    }
    id_ = attach(borrowed_ ? af_packet_arguments(settings) : device_);
    try {
        configure(settings, buffers);
        check(rte_eth_dev_start(id_), "start the port");
        take_mac(settings.mac);
        // Neighbour discovery and VRRP use multicast. Virtual ports do not filter, and say so by failing.
        rte_eth_allmulticast_enable(id_);
    } catch (...) {
        rte_eth_dev_stop(id_);
        rte_eth_dev_close(id_);
        throw;
    }
}

nic::~nic() {
    if (borrowed_) {
        rte_eth_promiscuous_disable(id_);
    }
    rte_eth_dev_stop(id_);
    rte_eth_dev_close(id_);
}

void nic::configure(const nic_settings& settings, const buffer_pool& buffers) {
    rte_eth_dev_info info{};
    check(rte_eth_dev_info_get(id_, &info), "read the port's abilities");
    driver_ = info.driver_name;
    const auto queue_count = static_cast<std::uint16_t>(
        std::min<std::size_t>({settings.workers, info.max_rx_queues, info.max_tx_queues}));
    if (queue_count < settings.workers) {
        log::warning("{} has {} queues, so only that many of {} workers receive from it", device_,
                     queue_count, settings.workers);
    }

    rte_eth_conf wanted{};
    // af_packet claims a limit of 1500 and then ignores it.
    wanted.rxmode.mtu = borrowed_ ? RTE_ETHER_MTU : settings.mtu;
    wanted.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
    wanted.txmode.offloads =
        info.tx_offload_capa & (RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM);
    offloads_ = {.ipv4 = (wanted.txmode.offloads & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM) != 0,
                 .udp = (wanted.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM) != 0};
    const auto spread = info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_TCP);
    if (queue_count > 1 && spread != 0) {
        wanted.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        wanted.rx_adv_conf.rss_conf.rss_hf = spread;
    }
    check(rte_eth_dev_configure(id_, queue_count, queue_count, &wanted),
          fmt::format("configure {} queues with an MTU of {}", queue_count, settings.mtu));

    std::uint16_t receive_descriptors = descriptors;
    std::uint16_t transmit_descriptors = descriptors;
    check(rte_eth_dev_adjust_nb_rx_tx_desc(id_, &receive_descriptors, &transmit_descriptors),
          "size the queues");
    const auto socket = static_cast<unsigned>(rte_eth_dev_socket_id(id_));
    for (std::uint16_t queue = 0; queue < queue_count; ++queue) {
        check(rte_eth_rx_queue_setup(id_, queue, receive_descriptors, socket, nullptr, buffers.get()),
              "set up a receive queue");
        check(rte_eth_tx_queue_setup(id_, queue, transmit_descriptors, socket, nullptr),
              "set up a transmit queue");
        handovers_.emplace_back(handover_capacity);
    }
}

void nic::take_mac(const std::optional<mac_address>& wanted) {
    rte_ether_addr own{};
    check(rte_eth_macaddr_get(id_, &own), "read the port's MAC");
    std::ranges::copy(own.addr_bytes, mac_.bytes.begin());
    if (!wanted || *wanted == mac_) {
        return;
    }
    mac_ = *wanted;
    std::ranges::copy(mac_.bytes, own.addr_bytes);
    // A borrowed link keeps its own MAC, which a crash could not put back.
    if (borrowed_ || rte_eth_dev_default_mac_addr_set(id_, &own) != 0) {
        rte_eth_promiscuous_enable(id_);
    }
}

bool nic::is_link_up() const {
    if (borrowed_) {
        return borrowed_->has_carrier();
    }
    rte_eth_link link{};
    return rte_eth_link_get_nowait(id_, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

rte_eth_stats nic::counters() const {
    rte_eth_stats counters{};
    rte_eth_stats_get(id_, &counters);
    return counters;
}

}  // namespace mcrelay::dataplane
