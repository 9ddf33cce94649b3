#include "dataplane/port/network.hpp"

#include <algorithm>
#include <set>

#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::dataplane {
namespace {

// Above the metrics of DHCP and router advertisements, so the host's own default route keeps winning.
constexpr unsigned first_route_metric = 4096;

buffer_pool::shape ordinary_shape(const config& settings) {
    std::set<std::string> devices;
    std::uint16_t frame_size = 0;
    for (const auto& wanted : settings.interfaces) {
        devices.insert(wanted.device);
        frame_size = std::max(frame_size, nic::frame_size_for(wanted.device, wanted.mtu));
    }
    const auto per_worker =
        devices.size() * (nic::buffers_per_queue + network::urgent_per_queue) + network::buffers_per_worker;
    return {
        static_cast<unsigned>(settings.dataplane.cores.size() * per_worker + network::host_queue_capacity),
        frame_size};
}

buffer_pool::shape large_shape(const config& settings) {
    return {static_cast<unsigned>(settings.dataplane.cores.size()) * 512, largest_frame};
}

// A frame that an AF_XDP port has received can wait wherever any other can.
unsigned xdp_buffer_count(const config& settings) {
    return ordinary_shape(settings).count +
           static_cast<unsigned>(settings.dataplane.cores.size()) * xdp_buffers::extra_per_queue;
}

// VLANs share a port, which gets the largest of their MTUs.
nic_settings settings_of(const std::string& device, const config& settings) {
    nic_settings port{.device = device,
                      .kind = kind_of_device(device),
                      .linux_interface = linux_interface_of(device),
                      .is_af_xdp = is_af_xdp(device),
                      .queues = settings.dataplane.cores.size()};
    for (const auto& wanted : settings.interfaces) {
        if (wanted.device == device) {
            port.mtu = std::max(port.mtu, wanted.mtu);
            port.mac = wanted.mac ? wanted.mac : port.mac;
        }
    }
    return port;
}

}  // namespace

std::size_t network::buffer_bytes(const config& settings) {
    std::set<std::string> xdp_devices;
    for (const auto& wanted : settings.interfaces) {
        if (is_af_xdp(wanted.device)) {
            xdp_devices.insert(wanted.device);
        }
    }
    return ordinary_shape(settings).bytes() + large_shape(settings).bytes() +
           xdp_devices.size() * buffer_pool::whole_pages{xdp_buffer_count(settings)}.bytes();
}

std::size_t network::free_buffers() const {
    std::size_t count = rte_mempool_avail_count(buffers.get()) + rte_mempool_avail_count(large_buffers.get());
    for (const auto& port : ports) {
        count += port.free_own_buffers();
    }
    return count;
}

network::network(const config& settings)
    : buffers("buffers", ordinary_shape(settings)),
      large_buffers("large buffers", large_shape(settings)),
      layout{.locals = local_addresses(settings.interfaces),
             .first_port = settings.media.first_port,
             .last_port = settings.media.last_port} {
    std::ranges::transform(settings.priority.classes, layout.markings.begin(), class_marking::of,
                           &class_config::dscp);
    for (const auto& wanted : settings.interfaces) {
        try {
            add(settings, wanted);
        } catch (const error& failure) {
            fail(failure.kind(), "{}: {}", wanted.origin, failure.what());
        }
    }
}

void network::add(const config& settings, const interface_config& wanted) {
    const auto index =
        static_cast<port_index>(std::ranges::find(ports, wanted.device, &nic::device) - ports.begin());
    if (index == ports.size()) {
        ports.emplace_back(settings_of(wanted.device, settings), buffers, xdp_buffer_count(settings));
    }
    const auto& port = ports[index];
    hosts.emplace_back(kernel, wanted, port.mac(), first_route_metric + hosts.size());
    layout.interfaces.push_back({.mac = port.mac(),
                                 .vlan = wanted.vlan,
                                 .mtu = wanted.mtu,
                                 .port = index,
                                 .offloads = port.offloads(),
                                 .link = hosts.back().link()});
    log::info("interface {} is {} on {} ({}, {} queues)", wanted.name, port.mac().to_string(), port.device(),
              port.driver(), port.queues());
}

}  // namespace mcrelay::dataplane
