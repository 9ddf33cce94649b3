#include "control/cli/node_text.hpp"

#include <algorithm>
#include <cmath>
#include <map>

#include <fmt/format.h>
#include <google/protobuf/util/time_util.h>

#include "common/units.hpp"
#include "control/cli/json.hpp"
#include "control/cli/session_text.hpp"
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

template <typename Counts>
std::string reasons_text(std::vector<std::string> headings, const Counts& counts) {
    std::map<std::string, std::uint64_t> sorted(counts.begin(), counts.end());
    std::erase_if(sorted, [](const auto& entry) { return entry.second == 0; });
    return section(std::move(headings), sorted,
                   [](const auto& entry) { return std::vector{entry.first, to_string(entry.second)}; });
}

std::string messages_text(const v1::Stats& stats) {
    if (!stats.has_message_relay()) {
        return "";
    }
    const auto& counted = stats.message_relay();
    table totals({"MSRP CONNECTIONS", "MESSAGES", "BYTES", "UNDELIVERED"});
    totals.add({to_string(counted.connections()), to_string(counted.messages()),
                format_bytes(counted.bytes()), to_string(counted.undelivered_messages())});
    return '\n' + totals.take_text() + reasons_text({"REFUSED AS", "REQUESTS"}, counted.refused_requests()) +
           reasons_text({"CLOSED AS", "CONNECTIONS"}, counted.closed_connections());
}

std::string sessions_text(const google::protobuf::RepeatedPtrField<v1::SessionCount>& all) {
    std::vector<v1::SessionCount> counts(all.begin(), all.end());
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
    return {interface.name(),
            interface.device(),
            interface.driver(),
            interface.link_up() ? "up" : "down",
            interface.mac(),
            fmt::format("{}", fmt::join(interface.addresses(), " ")),
            interface.link_changes() == 0
                ? "0"
                : fmt::format("{}, the last at {}", interface.link_changes(),
                              google::protobuf::util::TimeUtil::ToString(interface.link_changed_at()))};
}

std::string per_second(double rate) {
    return fmt::format("{:.{}f}", rate, rate > 0 && rate < 10 ? 1 : 0);
}

std::string bit_rate(const v1::Rate& rate) {
    return format_bit_rate(static_cast<std::uint64_t>(std::llround(rate.bits_per_second())));
}

std::vector<std::string> busy_row(const v1::SessionRate& busy) {
    const auto& session = busy.session();
    return {session.call_id(),
            user_or_tag(session, v1::ROLE_CALLER),
            user_or_tag(session, v1::ROLE_CALLEE),
            word_for(session.state()),
            word_for(session.priority()),
            per_second(busy.rate().packets_per_second()),
            bit_rate(busy.rate()),
            format_bytes(session.used_bytes())};
}

}  // namespace

std::string status_text(const v1::Status& status) {
    table summary;
    summary.add({"State", std::string(status.ready() ? "ready" : "not ready") +
                              (status.draining() ? ", draining" : "")});
    if (const auto& redis = status.redis(); status.has_redis()) {
        summary.add({"Role", std::string(status.standby() ? "standby" : "active") +
                                 (redis.fenced() ? ", fenced" : "")});
        summary.add({"Redis", redis.in_step() ? "in step" : redis.problem()});
    }
    for (const auto& loss : status.losses()) {
        summary.add({"State lost", loss});
    }
    summary.add({"Version", status.version()});
    summary.add({"Uptime", format_time_ms(status.uptime_ms())});
    summary.add({"Sessions", fmt::format("{} of {}", status.sessions(), status.max_sessions())});
    summary.add({"Workers", to_string(status.workers())});
    return summary.take_text() +
           section({"INTERFACE", "DEVICE", "DRIVER", "LINK", "MAC", "ADDRESSES", "LINK CHANGES"},
                   status.interfaces(), interface_row) +
           sessions_text(status.session_counts());
}

std::string stats_text(const v1::Stats& stats) {
    return totals_text(stats) + reasons_text({"DROP REASON", "PACKETS"}, stats.drops()) +
           messages_text(stats) + sessions_text(stats.sessions()) +
           section({"DEVICE", "LINK", "RX PACKETS", "RX BYTES", "TX PACKETS", "TX BYTES", "MISSED",
                    "RX ERRORS", "TX ERRORS"},
                   stats.ports(), port_row) +
           section({"CORE", "PACKETS", "BUSY", "LOAD"}, stats.workers(), worker_row);
}

std::string rates_text(const v1::Rates& rates) {
    std::string loads;
    for (const auto& worker : rates.workers()) {
        loads += fmt::format(" {:.0f}%", worker.load() * 100);
    }
    const auto heading = fmt::format("Over {}: {} of {} sessions busy, {} messages/s, worker load{}\n\n",
                                     format_time_ms(rates.interval_ms()), rates.busy_sessions(),
                                     rates.sessions(), per_second(rates.messages_per_second()), loads);
    table totals({"TRAFFIC", "PACKETS/S", "RATE"});
    totals.add({"received", per_second(rates.received().packets_per_second()), bit_rate(rates.received())});
    totals.add(
        {"forwarded", per_second(rates.forwarded().packets_per_second()), bit_rate(rates.forwarded())});
    totals.add({"to host", per_second(rates.to_host_packets_per_second())});
    totals.add({"dropped", per_second(rates.dropped_packets_per_second())});
    std::multimap<double, std::string, std::greater<>> drops;
    for (const auto& [reason, rate] : rates.drops()) {
        drops.emplace(rate, reason);
    }
    for (const auto& [rate, reason] : drops) {
        totals.add({"  " + reason, per_second(rate)});
    }
    return heading + totals.take_text() +
           section({"CALL-ID", "CALLER", "CALLEE", "STATE", "PRIORITY", "PACKETS/S", "RATE", "USED"},
                   rates.busiest(), busy_row);
}

std::string reload_text(const v1::ReloadReply& reply) {
    table keys({"KEY", "CHANGE"});
    for (const auto& key : reply.applied()) {
        keys.add({key, "applied"});
    }
    for (const auto& change : reply.needs_restart()) {
        keys.add({change.key(), fmt::format("needs a restart of {}", fmt::join(change.daemons(), " and "))});
    }
    return reply.applied().empty() && reply.needs_restart().empty() ? "Nothing has changed.\n"
                                                                    : keys.take_text();
}

}  // namespace mcrelay::cli
