#include <map>
#include <set>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/api/replies.hpp"
#include "control/api/values.hpp"

// The replies that are about the whole node.
namespace mcrelay::control::api {
namespace {

void encode_messages(const link::MessageState& counted, v1::MessageStats& message) {
    message.set_connections(counted.connections());
    message.set_messages(counted.messages());
    message.set_bytes(counted.bytes());
    message.set_undelivered_messages(counted.undelivered_messages());
    *message.mutable_refused_requests() = counted.refused_requests();
    *message.mutable_closed_connections() = counted.closed_connections();
}

void encode_counts(const session_counts& counts, bool keeps_zeros,
                   google::protobuf::RepeatedPtrField<v1::SessionCount>& messages) {
    for (std::size_t kind = 0; kind < counts.size(); ++kind) {
        for (std::size_t live_state = 0; live_state < counts[kind].size(); ++live_state) {
            if (keeps_zeros || counts[kind][live_state] != 0) {
                auto& count = *messages.Add();
                count.set_kind(as<v1::SessionKind>(kind));
                count.set_state(as<v1::SessionState>(live_state));
                count.set_count(counts[kind][live_state]);
            }
        }
    }
}

void encode_port(const link::Port& port, v1::PortStats& message) {
    message.set_device(port.device());
    message.set_link_up(port.link_up());
    message.set_received_packets(port.received_packets());
    message.set_received_bytes(port.received_bytes());
    message.set_sent_packets(port.sent_packets());
    message.set_sent_bytes(port.sent_bytes());
    message.set_missed_packets(port.missed_packets());
    message.set_receive_errors(port.receive_errors());
    message.set_send_errors(port.send_errors());
}

void encode_workers(const link::State& counted,
                    google::protobuf::RepeatedPtrField<v1::WorkerStats>& messages) {
    for (const auto& worker : counted.workers()) {
        auto& entry = *messages.Add();
        entry.set_core(worker.core());
        entry.set_received_packets(worker.received_packets());
        entry.set_busy_ns(worker.busy_ns());
        entry.set_load(worker.load());
    }
}

void encode_rate(double packets_per_second, double bytes_per_second, v1::Rate& message) {
    message.set_packets_per_second(packets_per_second);
    message.set_bits_per_second(8 * bytes_per_second);
}

}  // namespace

void reply_encoder::encode(store::backup_part part, v1::BackupPart& message) {
    message.set_content(std::move(part.bytes));
    message.set_next_page_token(part.token == 0 ? "" : std::to_string(part.token));
}

void reply_encoder::encode(const restart_preview& preview, v1::RestartPreview& message) {
    message.set_sessions(preview.sessions);
    message.set_ending_sessions(preview.ending_sessions);
}

void reply_encoder::encode(const reload_report& report, v1::ReloadReply& message) {
    encode(report.restart, *message.mutable_restart());
    if (report.restart.ending_sessions > 0) {
        message.add_notices(
            fmt::format("a restart would end {} of {} sessions, whose address or port is gone",
                        report.restart.ending_sessions, report.restart.sessions));
    }
    std::set<std::string> applied;
    std::map<std::string, v1::PendingChange> pending;
    const auto take = [&](const config_changes& changes, const char* daemon) {
        applied.insert(changes.applied.begin(), changes.applied.end());
        for (const auto& key : changes.need_restart) {
            pending[key].set_key(key);
            pending[key].add_daemons(daemon);
        }
    };
    take(report.control, "mcrelayd");
    if (report.dataplane) {
        take(*report.dataplane, "mcrelay-dataplane");
    } else {
        message.add_notices("the dataplane is not connected, so its own keys were not compared");
    }
    for (const auto& warning : report.warnings) {
        message.add_notices(warning.to_string());
    }
    message.mutable_applied()->Add(applied.begin(), applied.end());
    for (auto& [key, change] : pending) {
        *message.add_needs_restart() = std::move(change);
    }
}

void reply_encoder::encode(const relay_state& state, v1::Status& message) const {
    message.set_problem(!state.problem.empty()           ? state.problem
                        : !state.network_problem.empty() ? state.network_problem
                                                         : state.store_problem);
    message.set_ready(message.problem().empty());
    message.set_draining(state.is_draining);
    message.mutable_losses()->Add(state.losses.begin(), state.losses.end());
    message.set_standby(state.is_standby);
    if (state.pair) {
        message.mutable_redis()->set_in_step(state.pair->problem.empty());
        message.mutable_redis()->set_problem(printable(state.pair->problem));
        message.mutable_redis()->set_fenced(state.pair->is_fenced);
        message.mutable_redis()->set_other_is_active(state.pair->is_other_active);
    }
    message.set_version(MCRELAY_VERSION);
    message.set_uptime_ms(static_cast<std::uint64_t>(state.uptime.count()));
    message.set_sessions(state.session_total);
    encode_counts(state.sessions, /*keeps_zeros=*/false, *message.mutable_session_counts());
    message.set_max_sessions(settings_.dataplane.max_sessions);
    message.set_workers(static_cast<std::uint32_t>(state.dataplane.workers_size()));
    for (const auto& configured : settings_.interfaces) {
        auto& interface = *message.add_interfaces();
        interface.set_name(configured.name);
        interface.set_device(configured.device);
        for (const auto& prefix : configured.addresses) {
            interface.add_addresses(prefix.to_string());
        }
        for (const auto& port : state.dataplane.ports()) {
            if (port.device() == configured.device) {
                interface.set_driver(port.driver());
                interface.set_mac(port.mac());
                interface.set_link_up(port.link_up());
                interface.set_link_changes(port.link_changes());
                if (port.link_changes() != 0) {
                    encode_time(wall_time(milliseconds(port.link_changed_unix_ms())),
                                *interface.mutable_link_changed_at());
                }
            }
        }
    }
}

void reply_encoder::encode(const relay_state& state, v1::Stats& message) {
    if (!state.problem.empty()) {
        throw error(error_kind::unavailable, state.problem);
    }
    const auto& counted = state.dataplane;
    message.set_received_packets(counted.received_packets());
    message.set_received_bytes(counted.received_bytes());
    message.set_forwarded_packets(counted.forwarded_packets());
    message.set_forwarded_bytes(counted.forwarded_bytes());
    message.set_to_host_packets(counted.to_host_packets());
    message.set_waiting_packets(counted.waiting_packets());
    message.set_from_host_packets(counted.from_host_packets());
    encode_messages(counted.messages(), *message.mutable_message_relay());
    for (const auto& drops : counted.drops()) {
        (*message.mutable_drops())[drops.reason()] = drops.packets();
        message.set_dropped_packets(message.dropped_packets() + drops.packets());
    }
    encode_counts(state.sessions, /*keeps_zeros=*/true, *message.mutable_sessions());
    for (const auto& port : counted.ports()) {
        encode_port(port, *message.add_ports());
    }
    encode_workers(counted, *message.mutable_workers());
}

void reply_encoder::encode(const rate_report& report, v1::Rates& message) const {
    using link::State;
    const auto& [before, after, elapsed, sessions, busy_sessions, busiest] = report;
    const auto seconds = std::chrono::duration<double>(elapsed).count();
    const auto rate_of = [&](auto count, const auto& first, const auto& second) {
        return static_cast<double>((second.*count)() - (first.*count)()) / seconds;
    };
    const auto total = [&](auto count) { return rate_of(count, report.before, report.after); };
    message.set_interval_ms(static_cast<std::uint64_t>(duration_cast<milliseconds>(elapsed).count()));
    encode_rate(total(&State::received_packets), total(&State::received_bytes), *message.mutable_received());
    encode_rate(total(&State::forwarded_packets), total(&State::forwarded_bytes),
                *message.mutable_forwarded());
    message.set_to_host_packets_per_second(total(&State::to_host_packets));
    message.set_messages_per_second(
        rate_of(&link::MessageState::messages, before.messages(), after.messages()));
    for (int i = 0; i < std::min(before.drops_size(), after.drops_size()); ++i) {
        if (const double rate = rate_of(&link::Drops::packets, before.drops(i), after.drops(i)); rate > 0) {
            (*message.mutable_drops())[after.drops(i).reason()] = rate;
            message.set_dropped_packets_per_second(message.dropped_packets_per_second() + rate);
        }
    }
    encode_workers(after, *message.mutable_workers());
    message.set_sessions(sessions);
    message.set_busy_sessions(busy_sessions);
    for (const auto& [view, rate] : busiest) {
        auto& entry = *message.add_busiest();
        encode(view, *entry.mutable_session());
        encode_rate(rate.packets_per_second, rate.bytes_per_second, *entry.mutable_rate());
    }
}

}  // namespace mcrelay::control::api
