#include "control/cli/node_text.hpp"

#include <algorithm>
#include <map>

#include <fmt/format.h>

#include "common/units.hpp"
#include "control/cli/json.hpp"
#include "control/cli/table.hpp"

namespace mcrelay::cli {
namespace {

using std::to_string;

// A table after a blank line, or nothing if it would have no rows.
template <typename Items, typename RowOf>
std::string section(std::vector<std::string> headings, const Items& items, RowOf row_of) {
    table rows(std::move(headings));
    for (const auto& item : items) {
        rows.add(row_of(item));
    }
    return items.empty() ? "" : '\n' + rows.take_text();
}

std::string totals_text(const v1::Stats& stats) {
    table totals({"TRAFFIC", "PACKETS", "BYTES"});
    totals.add({"received", to_string(stats.received_packets()), format_bytes(stats.received_bytes())});
    totals.add({"forwarded", to_string(stats.forwarded_packets()), format_bytes(stats.forwarded_bytes())});
    totals.add({"to host", to_string(stats.to_host_packets())});
    totals.add({"dropped", to_string(stats.dropped_packets())});
    totals.add({"waiting", to_string(stats.waiting_packets())});
    totals.add({"from host", to_string(stats.from_host_packets())});
    return totals.take_text();
}

std::string drops_text(const v1::Stats& stats) {
    std::map<std::string, std::uint64_t> drops(stats.drops().begin(), stats.drops().end());
    std::erase_if(drops, [](const auto& drop) { return drop.second == 0; });
    return section({"DROP REASON", "PACKETS"}, drops,
                   [](const auto& drop) { return std::vector{drop.first, to_string(drop.second)}; });
}

std::string sessions_text(const v1::Stats& stats) {
    std::vector<v1::SessionCount> counts(stats.sessions().begin(), stats.sessions().end());
    std::erase_if(counts, [](const v1::SessionCount& sessions) { return sessions.count() == 0; });
    return section({"KIND", "STATE", "SESSIONS"}, counts, [](const v1::SessionCount& sessions) {
        return std::vector{word_for(sessions.kind()), word_for(sessions.state()),
                           to_string(sessions.count())};
    });
}

std::vector<std::string> port_row(const v1::PortStats& port) {
    return {port.device(),
            port.link_up() ? "up" : "down",
            to_string(port.received_packets()),
            format_bytes(port.received_bytes()),
            to_string(port.sent_packets()),
            format_bytes(port.sent_bytes()),
            to_string(port.missed_packets()),
            to_string(port.receive_errors()),
            to_string(port.send_errors())};
}

std::vector<std::string> worker_row(const v1::WorkerStats& worker) {
    return {to_string(worker.core()), to_string(worker.received_packets()),
            format_time_ms(worker.busy_ns() / 1'000'000), fmt::format("{:.1f}%", worker.load() * 100)};
}

std::vector<std::string> interface_row(const v1::InterfaceStatus& interface) {
    return {interface.name(),   interface.device(),
            interface.driver(), interface.link_up() ? "up" : "down",
            interface.mac(),    fmt::format("{}", fmt::join(interface.addresses(), " "))};
}

}  // namespace

std::string status_text(const v1::Status& status) {
    table summary;
    summary.add({"State", status.ready() ? "ready" : "not ready"});
    summary.add({"Version", status.version()});
    summary.add({"Uptime", format_time_ms(status.uptime_ms())});
    summary.add({"Sessions", fmt::format("{} of {}", status.sessions(), status.max_sessions())});
    summary.add({"Workers", to_string(status.workers())});
    return summary.take_text() + section({"INTERFACE", "DEVICE", "DRIVER", "LINK", "MAC", "ADDRESSES"},
                                         status.interfaces(), interface_row);
}

std::string stats_text(const v1::Stats& stats) {
    return totals_text(stats) + drops_text(stats) + sessions_text(stats) +
           section({"DEVICE", "LINK", "RX PACKETS", "RX BYTES", "TX PACKETS", "TX BYTES", "MISSED",
                    "RX ERRORS", "TX ERRORS"},
                   stats.ports(), port_row) +
           section({"CORE", "PACKETS", "BUSY", "LOAD"}, stats.workers(), worker_row);
}

}  // namespace mcrelay::cli
