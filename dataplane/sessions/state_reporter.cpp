#include "dataplane/sessions/state_reporter.hpp"

#include <algorithm>

#include "common/link/codec.hpp"
#include "common/log.hpp"

namespace mcrelay::dataplane {
namespace {

void describe_port(const nic& port, link::Port& message) {
    const auto counters = port.counters();
    message.set_device(port.device());
    message.set_driver(port.driver());
    message.set_mac(port.mac().to_string());
    message.set_received_packets(counters.ipackets);
    message.set_received_bytes(counters.ibytes);
    message.set_sent_packets(counters.opackets);
    message.set_sent_bytes(counters.obytes);
    message.set_missed_packets(counters.imissed);
    message.set_receive_errors(counters.ierrors);
    message.set_send_errors(counters.oerrors);
}

}  // namespace

state_reporter::state_reporter(const config& settings, const fast_path& shared,
                               const std::deque<worker>& workers)
    : shared_(shared), workers_(workers) {
    for (const unsigned core : settings.dataplane.cores) {
        samples_.push_back({.core = core});
    }
    for (const auto& port : shared_.interfaces.ports) {
        links_.push_back({.is_up = port.is_link_up()});
    }
}

std::vector<link::Event> state_reporter::watch_links(instant now) {
    std::vector<link::Event> events;
    if (now < next_link_check_) {
        return events;
    }
    next_link_check_ = now + milliseconds(250);
    for (std::size_t i = 0; i < links_.size(); ++i) {
        const auto& port = shared_.interfaces.ports[i];
        if (const bool is_up = port.is_link_up(); is_up != links_[i].is_up) {
            links_[i] = {is_up, links_[i].changes + 1, std::chrono::system_clock::now()};
            is_up ? log::info("{} has a link", port.device())
                  : log::warning("{} has lost its link", port.device());
            auto& event = events.emplace_back();
            link::encode(session_event{.type = is_up ? event_type::link_up : event_type::link_down}, event);
            event.set_device(port.device());
        }
    }
    return events;
}

void state_reporter::sample(instant now) {
    const auto elapsed = now - sampled_at_;
    if (elapsed < std::chrono::seconds(1)) {
        return;
    }
    sampled_at_ = now;
    for (std::size_t i = 0; i < samples_.size(); ++i) {
        const auto busy_ns = workers_[i].counters().busy_ns.read();
        const auto gained = busy_ns - std::exchange(samples_[i].busy_ns, busy_ns);
        samples_[i].load = std::min(1.0, static_cast<double>(gained) / static_cast<double>(elapsed.count()));
    }
}

bool state_reporter::are_workers_at_rest() const {
    return std::ranges::equal(samples_, workers_, [](const load_sample& last, const worker& each) {
        return last.load == 0 && last.busy_ns == each.counters().busy_ns.read();
    });
}

void state_reporter::describe(link::State& state) const {
    const auto total = [&](auto pick) {
        std::uint64_t sum = 0;
        for (const auto& each : workers_) {
            sum += std::invoke(pick, each.counters()).read();
        }
        return sum;
    };
    state.set_received_packets(total(&worker_counters::received));
    state.set_received_bytes(total(&worker_counters::received_bytes));
    state.set_forwarded_packets(total(&worker_counters::forwarded));
    state.set_forwarded_bytes(total(&worker_counters::forwarded_volume));
    state.set_to_host_packets(total(&worker_counters::to_host));
    state.set_waiting_packets(total(&worker_counters::waiting));
    state.set_from_host_packets(shared_.host.frames_from_host());
    state.set_free_buffers(shared_.interfaces.free_buffers());
    for (std::size_t i = 0; i < drop_reason_names.size(); ++i) {
        auto& drops = *state.add_drops();
        drops.set_reason(std::string(drop_reason_names[i]));
        drops.set_packets(
            total([i](const worker_counters& counters) -> const counter& { return counters.drops[i]; }));
    }
    for (std::size_t i = 0; i < links_.size(); ++i) {
        auto& message = *state.add_ports();
        describe_port(shared_.interfaces.ports[i], message);
        message.set_link_up(links_[i].is_up);
        message.set_link_changes(links_[i].changes);
        message.set_link_changed_unix_ms(links_[i].changed_at.time_since_epoch() / milliseconds(1));
    }
    for (std::size_t i = 0; i < samples_.size(); ++i) {
        auto& message = *state.add_workers();
        message.set_core(samples_[i].core);
        message.set_received_packets(workers_[i].counters().received.read());
        message.set_busy_ns(workers_[i].counters().busy_ns.read());
        message.set_load(samples_[i].load);
    }
}

void describe_counts(const std::map<session_id, live_session>& sessions, session_id after,
                     link::Counts& counts) {
    constexpr int sessions_in_a_slice = 4096;
    counts.set_monotonic_ns(monotonic_clock::now().time_since_epoch() / std::chrono::nanoseconds(1));
    auto entry = sessions.upper_bound(after);
    for (int step = 0; step < sessions_in_a_slice && entry != sessions.end(); ++step, ++entry) {
        const auto& meter = entry->second.metered->meter;
        const auto used = meter.volume.glance().bytes_from;
        const std::uint64_t packets = meter.packets_from[caller] + meter.packets_from[callee];
        if (packets != 0 || used[caller] + used[callee] != 0) {
            counts.add_ids(entry->first);
            counts.add_packets(packets);
            counts.add_bytes(used[caller] + used[callee]);
        }
    }
    counts.set_more_after(entry == sessions.end() ? 0 : std::prev(entry)->first);
}

void describe_messages(const msrp::message_counters& counters, std::int64_t certificate_expiry,
                       link::MessageState& state) {
    state.set_connections(counters.connections);
    state.set_messages(counters.messages);
    state.set_bytes(counters.bytes);
    state.set_undelivered_messages(counters.undelivered);
    state.set_certificate_expiry(certificate_expiry);
    for (std::size_t i = 0; i < counters.refused.size(); ++i) {
        (*state.mutable_refused_requests())[std::string(msrp::refusal_names[i])] = counters.refused[i];
    }
    for (std::size_t i = 0; i < counters.closed.size(); ++i) {
        (*state.mutable_closed_connections())[std::string(msrp::close_reason_names[i])] = counters.closed[i];
    }
}

}  // namespace mcrelay::dataplane
