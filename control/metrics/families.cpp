#include "control/metrics/families.hpp"

#include <map>
#include <span>

namespace mcrelay::control::metrics {
namespace {

using labels = std::vector<prometheus::ClientMetric::Label>;

class family_list {
public:
    // A name that ends in _total is a counter, and any other a gauge.
    family_list& begin(std::string_view name, std::string_view help) {
        families.push_back(
            {"mcrelay_" + std::string(name), std::string(help),
             name.ends_with("_total") ? prometheus::MetricType::Counter : prometheus::MetricType::Gauge});
        return *this;
    }

    template <typename Number>
    void add(Number value, labels named = {}) {
        auto& sample = families.back().metric.emplace_back();
        sample.label = std::move(named);
        sample.counter.value = sample.gauge.value = static_cast<double>(value);
    }

    void add_each(std::span<const std::uint64_t> values, const std::string& label,
                  std::span<const std::string_view> names) {
        for (std::size_t i = 0; i < values.size(); ++i) {
            add(values[i], {{label, std::string(names[i])}});
        }
    }

    std::vector<prometheus::MetricFamily> families;
};

void add_sessions(const relay_state& state, const config& settings, family_list& list) {
    list.begin("sessions", "Live sessions.");
    for (std::size_t kind = 0; kind < session_kind_names.size(); ++kind) {
        for (std::size_t live_state = 0; live_state < live_state_names.size(); ++live_state) {
            list.add(state.sessions[kind][live_state],
                     {{"kind", std::string(session_kind_names[kind])},
                      {"state", std::string(live_state_names[live_state])}});
        }
    }
    list.begin("sessions_by_priority", "Live sessions of each class.")
        .add_each(state.sessions_by_priority, "priority", priority_names);
    list.begin("draining", "Whether new sessions are refused.").add(state.is_draining);
    list.begin("state_lost", "Whether stored state has gone missing since mcrelayd started.")
        .add(!state.losses.empty());
    list.begin("max_sessions", "The configured capacity.").add(settings.dataplane.max_sessions);
    list.begin("allocations", "GRE keys and ports that are held or resting.").add(state.claims);
    list.begin("sessions_ended_total", "Sessions that ended.")
        .add_each(state.events.ended, "reason", end_reason_names);
    list.begin("limits_near_total", "Warnings that a limit is near.")
        .add_each(state.events.near, "limit", limit_kind_names);
    list.begin("limits_reached_total", "Limits that were reached.")
        .add_each(state.events.reached, "limit", limit_kind_names);
}

void add_packets(const link::State& counted, family_list& list) {
    list.begin("received_packets_total", "Frames that workers received.").add(counted.received_packets());
    list.begin("received_bytes_total", "Bytes of those frames.").add(counted.received_bytes());
    list.begin("forwarded_packets_total", "Received frames that were forwarded.")
        .add(counted.forwarded_packets());
    list.begin("forwarded_bytes_total", "Their bytes as volume limits count them.")
        .add(counted.forwarded_bytes());
    list.begin("to_host_packets_total", "Received frames handed to the kernel.")
        .add(counted.to_host_packets());
    list.begin("from_host_packets_total", "Frames that the kernel sent.").add(counted.from_host_packets());
    list.begin("waiting_packets", "Frames waiting for a next hop, a latch or more fragments.")
        .add(counted.waiting_packets());
    list.begin("free_buffers", "Packet buffers that are not in use.").add(counted.free_buffers());
    list.begin("dropped_packets_total", "Received frames that were dropped.");
    for (const auto& drops : counted.drops()) {
        list.add(drops.packets(), {{"reason", drops.reason()}});
    }
}

void add_messages(const relay_state& state, family_list& list) {
    const auto& counted = state.dataplane.messages();
    const auto add_by_reason = [&](const auto& counts) {
        for (const auto& [reason, count] :
             std::map<std::string, std::uint64_t>(counts.begin(), counts.end())) {
            list.add(count, {{"reason", reason}});
        }
    };
    list.begin("msrp_connections", "Open connections of the message relay.").add(counted.connections());
    list.begin("msrp_messages_total", "Whole messages accepted from senders.").add(counted.messages());
    list.begin("msrp_bytes_total", "Body bytes accepted from senders.").add(counted.bytes());
    list.begin("msrp_undelivered_messages_total", "Messages that a receiver refused or missed.")
        .add(counted.undelivered_messages());
    list.begin("msrp_refused_requests_total", "Requests that the relay refused.");
    add_by_reason(counted.refused_requests());
    list.begin("msrp_closed_connections_total", "Connections that closed or could not be opened.");
    add_by_reason(counted.closed_connections());
    list.begin("msrp_dropped_members_total", "Members dropped from groups and communications.")
        .add_each(state.events.dropped, "reason", member_drop_names);
    list.begin("msrp_certificate_expiry_timestamp_seconds", "When the relay's certificate expires.")
        .add(counted.certificate_expiry());
}

void add_ports(const link::State& counted, family_list& list) {
    const auto add = [&](std::string_view name, std::string_view help, auto value) {
        list.begin(name, help);
        for (const auto& port : counted.ports()) {
            list.add((port.*value)(), {{"device", port.device()}});
        }
    };
    add("port_up", "Whether the port has a link.", &link::Port::link_up);
    add("port_link_changes_total", "Times that the link went down or came up.", &link::Port::link_changes);
    add("port_received_packets_total", "Frames that the port received.", &link::Port::received_packets);
    add("port_received_bytes_total", "Bytes that the port received.", &link::Port::received_bytes);
    add("port_sent_packets_total", "Frames that the port sent.", &link::Port::sent_packets);
    add("port_sent_bytes_total", "Bytes that the port sent.", &link::Port::sent_bytes);
    add("port_missed_packets_total", "Frames lost before a worker could take them.",
        &link::Port::missed_packets);
    add("port_receive_errors_total", "Frames that the port received damaged.", &link::Port::receive_errors);
    add("port_send_errors_total", "Frames that the port failed to send.", &link::Port::send_errors);
}

void add_workers(const link::State& counted, family_list& list) {
    const auto add = [&](std::string_view name, std::string_view help, auto value) {
        list.begin(name, help);
        for (int index = 0; index < counted.workers_size(); ++index) {
            const auto& worker = counted.workers(index);
            list.add(value(worker),
                     {{"worker", std::to_string(index)}, {"core", std::to_string(worker.core())}});
        }
    };
    add("worker_received_packets_total", "Frames that the worker received.",
        std::mem_fn(&link::Worker::received_packets));
    add("worker_busy_seconds_total", "Time spent on packets, without empty polls and sleep.",
        [](const link::Worker& worker) { return static_cast<double>(worker.busy_ns()) / 1e9; });
    add("worker_load_ratio", "The busy share of the last second.", std::mem_fn(&link::Worker::load));
}

}  // namespace

std::vector<prometheus::MetricFamily> families_of(const relay_state& state, const config& settings) {
    family_list list;
    list.begin("build_info", "The version, as a label.").add(1, {{"version", MCRELAY_VERSION}});
    list.begin("ready", "Whether the dataplane is connected, and has every rule, port, address and route.")
        .add(state.problem.empty() && state.network_problem.empty());
    list.begin("store_up", "Whether sessions can be written to the store.").add(state.store_problem.empty());
    list.begin("config_last_reload_successful", "0 from a refused reload until one succeeds.")
        .add(!state.has_refused_reload);
    list.begin("standby", "Whether the node follows another, and is silent.").add(state.is_standby);
    if (state.pair) {
        list.begin("redis_in_step",
                   "Whether all that is over a second old was written, or on a standby read.")
            .add(state.pair->problem.empty());
        list.begin("redis_fenced", "Whether the node stood down by itself.").add(state.pair->is_fenced);
    }
    add_sessions(state, settings, list);
    if (state.problem.empty()) {
        list.begin("network_up", "Whether every configured port, address and route is in place.")
            .add(state.network_problem.empty());
        list.begin("checkpoint_age_seconds", "The age of the usage that would survive a reboot.")
            .add(static_cast<double>(state.dataplane.checkpoint_age_ms()) / 1000);
        add_packets(state.dataplane, list);
        add_messages(state, list);
        add_ports(state.dataplane, list);
        add_workers(state.dataplane, list);
    }
    return std::move(list.families);
}

}  // namespace mcrelay::control::metrics
