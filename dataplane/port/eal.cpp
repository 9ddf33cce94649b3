#include "dataplane/port/eal.hpp"

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <vector>

#include <fmt/format.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <sched.h>

#include "common/devices.hpp"
#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace mcrelay::dataplane {
namespace {

// Isolated cores are outside the inherited mask, so the only test is to move there.
bool can_run_on(unsigned core, const cpu_set_t& inherited) {
    cpu_set_t only;
    CPU_ZERO(&only);
    CPU_SET(core, &only);
    const bool allowed = sched_setaffinity(0, sizeof(only), &only) == 0;
    sched_setaffinity(0, sizeof(inherited), &inherited);
    return allowed;
}

std::string lcore_map(const std::vector<unsigned>& worker_cores) {
    cpu_set_t inherited;
    sched_getaffinity(0, sizeof(inherited), &inherited);
    std::vector<unsigned> usable;
    std::vector<unsigned> spare;
    for (unsigned core = 0; core < CPU_SETSIZE; ++core) {
        if (CPU_ISSET(core, &inherited)) {
            usable.push_back(core);
            if (std::ranges::count(worker_cores, core) == 0) {
                spare.push_back(core);
            }
        }
    }
    // Buffers and tables come from the node that this thread runs on, and the workers are their users.
    const auto is_far = [&](unsigned core) {
        return !worker_cores.empty() && numa_node_of(core) != numa_node_of(worker_cores.front());
    };
    if (!std::ranges::all_of(spare, is_far)) {
        std::erase_if(spare, is_far);
    }
    auto map = fmt::format("0@({})", fmt::join(spare.empty() ? usable : spare, ","));
    for (std::size_t worker = 0; worker < worker_cores.size(); ++worker) {
        if (!can_run_on(worker_cores[worker], inherited)) {
            fail(error_kind::invalid_input,
                 "dataplane.cores: core {} is not available; this process runs on {}", worker_cores[worker],
                 fmt::join(usable, ", "));
        }
        map += fmt::format(",{}@{}", lcore_of_worker(worker), worker_cores[worker]);
    }
    return map;
}

std::vector<std::string> arguments_for(const config& settings, std::size_t buffer_bytes) {
    std::vector<std::string> arguments{"mcrelay-dataplane", "--lcores", lcore_map(settings.dataplane.cores),
                                       "--no-telemetry",
                                       settings.log_level == "debug" ? "--log-level=7" : "--log-level=4"};
    if (settings.dataplane.huge_pages) {
        arguments.insert(arguments.end(), {"--in-memory", "--single-file-segments"});
    } else {
        // Rings, drivers and reassembly tables.
        const std::size_t other_megabytes = 64 + 4 * settings.dataplane.cores.size();
        arguments.insert(arguments.end(), {"--no-huge", "--no-shconf", "-m",
                                           std::to_string((buffer_bytes >> 20U) + other_megabytes)});
    }
    // Only the named devices are touched.
    const auto without_pci = arguments.size();
    for (const auto& interface : settings.interfaces) {
        if (kind_of_device(interface.device) == device_kind::pci &&
            std::ranges::count(arguments, interface.device) == 0) {
            arguments.insert(arguments.end(), {"--allow", interface.device});
        }
    }
    if (arguments.size() == without_pci) {
        arguments.emplace_back("--no-pci");
    }
    const auto& extra = settings.dataplane.eal_arguments;
    arguments.insert(arguments.end(), extra.begin(), extra.end());
    return arguments;
}

ssize_t forward_log(void* /*cookie*/, const char* text, std::size_t size) {
    log::warning("DPDK: {}", trimmed({text, size}));
    return static_cast<ssize_t>(size);
}

}  // namespace

eal::eal(const config& settings, std::size_t buffer_bytes) {
    // Keeps DPDK's own folder inside run_dir, so that several relays can share a host.
    setenv("RUNTIME_DIRECTORY", settings.run_dir.c_str(), 1);
    rte_openlog_stream(fopencookie(nullptr, "w", {.write = forward_log}));

    auto arguments = arguments_for(settings, buffer_bytes);
    log::debug("starting DPDK with: {}", fmt::join(arguments, " "));
    std::vector<char*> pointers;
    pointers.reserve(arguments.size());
    for (auto& argument : arguments) {
        pointers.push_back(argument.data());
    }
    if (rte_eal_init(static_cast<int>(pointers.size()), pointers.data()) < 0) {
        fail(error_kind::system, "DPDK did not start: {}{}", rte_strerror(rte_errno),
             settings.dataplane.huge_pages
                 ? "; reserve huge pages with sysctl vm.nr_hugepages, or set huge_pages = false"
                 : "");
    }
}

eal::~eal() {
    rte_eal_cleanup();
}

}  // namespace mcrelay::dataplane
