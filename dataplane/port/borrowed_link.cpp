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

// On an interface without addresses, the reverse path filter refuses every IPv4 packet.
std::vector<std::string> silencing_sysctls(const std::string& name) {
    std::vector sysctls{fmt::format("ipv4/conf/{}/rp_filter", name)};
    if (std::filesystem::exists("/proc/sys/net/ipv6")) {
        sysctls.push_back(fmt::format("ipv6/conf/{}/disable_ipv6", name));
    }
    return sysctls;
}

}  // namespace

borrowed_link::borrowed_link(const netlink& kernel, const kernel_link& link, unsigned mtu)
    : kernel_(kernel), before_(link), mtu_(mtu) {
    const auto& name = link.name;
    if (!link.is_ethernet) {
        fail(error_kind::invalid_input, "{} is not an Ethernet interface", name);
    }
    if (const auto address = kernel_.any_address_of(link.index)) {
        fail(error_kind::in_use,
             "{0} has the address {1}, so the host uses it; if not, run \"ip address flush {0}\"", name,
             address->to_string());
    }
    merged_before_ = exchange_merging(name, false);
    try {
        for (const auto& sysctl : silencing_sysctls(name)) {
            const auto before = exchange_sysctl(sysctl, "1");
            if (!before) {
                fail(error_kind::system,
                     "cannot set /proc/sys/net/{} to 1; run as root, or set it beforehand", sysctl);
            }
            sysctls_before_.push_back(*before);
        }
        kernel_.change_link(link.index, {.mtu = std::max(mtu, *link.settings.mtu), .up = true, .arp = false});
    } catch (...) {
        give_back();
        throw;
    }
    if (link.kind == "veth") {
        log::warning(
            "{} is a veth: run \"ethtool -K PEER tx off\" on its peer, or the peer will send "
            "unfinished checksums and oversized segments, and TCP and UDP will fail",
            name);
    }
}

borrowed_link::~borrowed_link() {
    give_back();
}

void borrowed_link::restore(const kernel_link& present) {
    const auto& is = present.settings;
    if (*is.mtu < mtu_ || *is.arp) {
        kernel_.change_link(present.index, {.mtu = std::max(mtu_, *is.mtu), .arp = false});
        // An MTU that is too small for IPv6 has the kernel forget those settings.
        for (const auto& sysctl : silencing_sysctls(present.name)) {
            exchange_sysctl(sysctl, "1");
        }
        log::warning("restored the MTU and flags of {}", present.name);
    }
}

// The interface may have been renamed, and its name may be another's.
void borrowed_link::give_back() noexcept {
    try {
        const auto present = kernel_.find_link(before_.index);
        if (!present) {
            return;
        }
        exchange_merging(present->name, merged_before_);
        const auto sysctls = silencing_sysctls(present->name);
        for (std::size_t i = 0; i < sysctls_before_.size(); ++i) {
            exchange_sysctl(sysctls.at(i), sysctls_before_[i]);
        }
        const auto& was = before_.settings;
        kernel_.change_link(before_.index, {.mtu = was.mtu, .up = was.up, .arp = was.arp});
    } catch (const std::exception& failure) {
        log::write(log::level::debug, failure.what());
    }
}

}  // namespace mcrelay::dataplane
