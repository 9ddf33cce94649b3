#include "dataplane/port/borrowed_link.hpp"

#include <algorithm>
#include <filesystem>

#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "common/log.hpp"
#include "dataplane/port/sysctl.hpp"

namespace mcrelay::dataplane {
namespace {

// Receive offload would merge TCP segments into frames that no link carries. Returns the old setting.
bool exchange_merging(const std::string& name, bool merge) {
    const file_descriptor control(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    ethtool_value value{.cmd = ETHTOOL_GGRO};
    ifreq request{};
    name.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_data = reinterpret_cast<char*>(&value);
    const bool before = ioctl(control.get(), SIOCETHTOOL, &request) == 0 && value.data != 0;
    if (before != merge) {
        value = {.cmd = ETHTOOL_SGRO, .data = merge ? 1U : 0U};
        ioctl(control.get(), SIOCETHTOOL, &request);
    }
    return before;
}

}  // namespace

borrowed_link::borrowed_link(const netlink& kernel, std::string name, unsigned mtu)
    : kernel_(kernel), name_(std::move(name)) {
    const auto link = kernel_.find_link(name_);
    if (!link) {
        fail(error_kind::invalid_input, "there is no Linux interface {}; see \"ip link\"", name_);
    }
    if (!link->is_ethernet) {
        fail(error_kind::invalid_input, "{} is not an Ethernet interface", name_);
    }
    if (const auto address = kernel_.any_address_of(link->index)) {
        fail(error_kind::in_use,
             "{0} has the address {1}, so the host uses it; if not, run \"ip address flush {0}\"", name_,
             address->to_string());
    }
    before_ = *link;
    merged_before_ = exchange_merging(name_, false);
    try {
        // On an interface without addresses, the reverse path filter refuses every IPv4 packet.
        override_sysctl(fmt::format("ipv4/conf/{}/rp_filter", name_), "1");
        if (std::filesystem::exists("/proc/sys/net/ipv6")) {
            override_sysctl(fmt::format("ipv6/conf/{}/disable_ipv6", name_), "1");
        }
        kernel_.change_link(link->index,
                            {.mtu = std::max(mtu, *link->settings.mtu), .up = true, .arp = false});
    } catch (...) {
        give_back();
        throw;
    }
    if (link->kind == "veth") {
        log::warning(
            "{} is a veth: run \"ethtool -K PEER tx off\" on its peer, or the peer will send "
            "unfinished checksums and oversized segments, and TCP and UDP will fail",
            name_);
    }
}

borrowed_link::~borrowed_link() {
    give_back();
}

bool borrowed_link::has_carrier() const {
    const auto link = kernel_.find_link(name_);
    return link && link->has_carrier;
}

void borrowed_link::override_sysctl(const std::string& name, const std::string& value) {
    const auto before = exchange_sysctl(name, value);
    if (!before) {
        fail(error_kind::system, "cannot set /proc/sys/net/{} to {}; run as root, or set it beforehand", name,
             value);
    }
    sysctls_before_.emplace_back(name, *before);
}

void borrowed_link::give_back() noexcept {
    try {
        exchange_merging(name_, merged_before_);
        for (const auto& [name, value] : sysctls_before_) {
            exchange_sysctl(name, value);
        }
        const auto& was = before_.settings;
        kernel_.change_link(before_.index, {.mtu = was.mtu, .up = was.up, .arp = was.arp});
    } catch (const std::exception& failure) {
        log::write(log::level::debug, failure.what());
    }
}

}  // namespace mcrelay::dataplane
