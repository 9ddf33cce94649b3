// Cores, huge pages and the limits of the dataplane's process.

#include <algorithm>
#include <fstream>
#include <set>
#include <sstream>

#include <fmt/format.h>
#include <linux/capability.h>

#include "common/devices.hpp"
#include "common/text.hpp"
#include "control/cli/doctor/checks.hpp"

namespace mcrelay::cli::doctor {
namespace {

constexpr std::uint64_t mebibyte = 1U << 20U;
constexpr std::uint64_t small_huge_page = 2 * mebibyte;

// Reads a list such as "0-3,8".
std::set<unsigned> cores_in(const std::string& file) {
    std::set<unsigned> cores;
    std::istringstream list(first_line("/sys/devices/system/cpu/" + file));
    for (unsigned first = 0; list >> first; list.ignore()) {
        unsigned last = first;
        if (list.peek() == '-') {
            list.ignore() >> last;
        }
        for (unsigned core = first; core <= last; ++core) {
            cores.insert(core);
        }
    }
    return cores;
}

bool uses_pci(const config& settings) {
    return std::ranges::any_of(settings.interfaces,
                               [](const auto& each) { return pci_device::parse(each.device).has_value(); });
}

// A little over what the dataplane's network::buffer_bytes and DPDK itself take.
std::uint64_t dpdk_bytes(const config& settings) {
    std::set<std::string> devices;
    std::uint64_t frame = 0;
    for (const auto& each : settings.interfaces) {
        devices.insert(each.device);
        const bool is_borrowed = kind_of_device(each.device) == device_kind::linux_interface;
        frame = std::max<std::uint64_t>(frame, is_borrowed ? 16'384 : each.mtu + 1024);
    }
    const auto workers = settings.dataplane.cores.size();
    const auto buffers = workers * (devices.size() * 5120 + 3072) + 2048;
    // Each AF_XDP port has buffers of its own, of a page each.
    const auto pages =
        static_cast<std::uint64_t>(std::ranges::count_if(devices, is_af_xdp)) * (buffers + workers * 2048);
    return buffers * (std::max<std::uint64_t>(frame, 2048) + 768) + pages * 4160 +
           (32 + 16 * workers) * mebibyte;
}

std::string pool_of(unsigned node, std::uint64_t page_size) {
    const auto on_node = fmt::format("/sys/devices/system/node/node{}", node);
    return fmt::format("{}/hugepages/hugepages-{}kB/",
                       std::filesystem::exists(on_node) ? on_node : "/sys/kernel/mm", page_size >> 10U);
}

std::uint64_t number_in(const std::string& path) {
    return parse_decimal<std::uint64_t>(first_line(path)).value_or(0);
}

// The words after a label in a file of /proc.
std::istringstream field_of(const std::string& path, std::string_view label) {
    std::ifstream file(path);
    std::string line;
    while (std::getline(file, line) && !line.starts_with(label)) {
    }
    return std::istringstream(line.starts_with(label) ? line.substr(label.size()) : "");
}

struct soft_and_hard {
    std::uint64_t soft;
    std::uint64_t hard;
};

soft_and_hard limit_of(const std::string& process, std::string_view label) {
    std::string soft;
    std::string hard;
    field_of(process + "/limits", label) >> soft >> hard;
    return {parse_decimal<std::uint64_t>(soft).value_or(unlimited),
            parse_decimal<std::uint64_t>(hard).value_or(unlimited)};
}

}  // namespace

void check_cores(examination& host) {
    const std::set workers(host.settings.dataplane.cores.begin(), host.settings.dataplane.cores.end());
    const auto online = cores_in("online");
    if (!std::ranges::includes(online, workers)) {
        host.fault("cores",
                   fmt::format("dataplane.cores has {}, and this host has {}", fmt::join(workers, ","),
                               first_line("/sys/devices/system/cpu/online")),
                   host.edit("set dataplane.cores"));
        return;
    }
    const auto list = fmt::format("{}", fmt::join(workers, ","));
    if (std::ranges::includes(cores_in("isolated"), workers)) {
        host.pass("isolation", fmt::format("the workers' cores ({}) are isolated", list));
    } else if (workers.contains(0)) {
        host.warn("isolation", "a worker is on core 0, which the kernel keeps for its own work",
                  host.edit("leave 0 out of dataplane.cores"));
    } else {
        host.warn(
            "isolation", fmt::format("other programs may run on the workers' cores ({})", list),
            add_boot_parameters("cores", fmt::format("isolcpus={0} nohz_full={0} rcu_nocbs={0}", list)));
    }
}

void check_huge_pages(examination& host) {
    const auto& dataplane = host.settings.dataplane;
    if (!dataplane.huge_pages) {
        if (uses_pci(host.settings)) {
            host.fault("huge_pages", "a PCI device needs huge pages",
                       host.edit("set dataplane.huge_pages = true"));
        }
        return;
    }
    const auto node = numa_node_of(dataplane.cores.front());
    const auto pool = pool_of(node, small_huge_page);
    // A running dataplane has taken its share of the free ones.
    const std::string counted = host.dataplane ? "nr_hugepages" : "free_hugepages";
    const auto small_bytes = number_in(pool + counted) * small_huge_page;
    const auto bytes = small_bytes + number_in(pool_of(node, 1024 * mebibyte) + counted) * 1024 * mebibyte;

    const auto needed = dpdk_bytes(host.settings);
    constexpr std::uint64_t table_bytes_per_session = 1024;
    const auto wanted = needed + dataplane.max_sessions * table_bytes_per_session;
    const auto found = fmt::format("NUMA node {} has {} MiB", node, bytes / mebibyte);
    if (bytes >= wanted) {
        host.pass("huge_pages", found);
        return;
    }
    const auto pages = number_in(pool + "nr_hugepages") + (wanted - bytes) / small_huge_page + 1;
    const auto fix = fmt::format(
        "echo 'w {}nr_hugepages - - - - {}' >/etc/tmpfiles.d/mcrelay-huge-pages.conf && "
        "systemd-tmpfiles --create mcrelay-huge-pages.conf",
        pool, pages);
    if (bytes < needed) {
        host.fault("huge_pages", fmt::format("{}, and the packet buffers need {}", found, needed / mebibyte),
                   fix);
    } else {
        host.warn("huge_pages",
                  fmt::format("{}, and with full tables the relay would use {}", found, wanted / mebibyte),
                  fix);
    }
}

// Until the dataplane runs, this shell's limits stand in for its own, though a unit may set others.
void check_process_limits(examination& host) {
    const auto process = host.dataplane ? fmt::format("/proc/{}", *host.dataplane) : "/proc/self";
    const std::string whose = host.dataplane ? "the dataplane" : "a dataplane started from this shell";
    const auto raise = [&](std::string_view resource, const std::string& value) {
        return fmt::format("prlimit --pid {} --{}={}",
                           host.dataplane ? std::to_string(*host.dataplane) : "$$", resource, value);
    };

    const std::uint64_t files = host.settings.msrp.max_connections + 1024;
    const auto open_files = limit_of(process, "Max open files");
    // It raises its own soft limit as it starts.
    const auto allowed = host.dataplane ? open_files.soft : open_files.hard;
    if (allowed < files) {
        host.warn(
            "open_files",
            fmt::format("{} may open {} files, and msrp.max_connections needs {}", whose, allowed, files),
            raise("nofile", std::to_string(files)));
    } else {
        host.pass("open_files", fmt::format("{} may open {} files", whose, allowed));
    }

    if (!uses_pci(host.settings)) {
        return;
    }
    std::uint64_t capabilities = 0;
    field_of(process + "/status", "CapEff:") >> std::hex >> capabilities;
    if ((capabilities >> CAP_IPC_LOCK & 1U) == 0 &&
        limit_of(process, "Max locked memory").soft < dpdk_bytes(host.settings)) {
        host.warn("memlock", whose + " may not lock the memory that the NIC writes to",
                  raise("memlock", "unlimited"));
    } else {
        host.pass("memlock", whose + " may lock its packet buffers");
    }
}

}  // namespace mcrelay::cli::doctor
