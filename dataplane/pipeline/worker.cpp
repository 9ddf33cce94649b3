#include "dataplane/pipeline/worker.hpp"

#include <algorithm>
#include <thread>

#include <rte_launch.h>
#include <rte_pause.h>

#include "common/heartbeat.hpp"
#include "dataplane/port/eal.hpp"
#include "dataplane/port/thread_sanitizer.hpp"

namespace mcrelay::dataplane {
namespace {

using std::chrono::microseconds;

constexpr milliseconds between_chores{50};
constexpr microseconds spin_before_sleep{200};
constexpr microseconds longest_sleep{1000};

static_assert(network::buffers_per_worker >= waiting_room::capacity + reassembly::most_fragments + 1024);

}  // namespace

worker::worker(unsigned index, const config& settings, const fast_path& shared)
    : index_(index),
      backs_off_(settings.dataplane.idle_backoff),
      shared_(shared),
      context_{.layout = shared.interfaces.layout,
               .rules = shared.rules,
               .control = shared.control,
               .warn_percent = settings.limits.warn_percent,
               .workers = static_cast<std::uint16_t>(std::bit_ceil(settings.dataplane.cores.size())),
               .next_identifier = static_cast<std::uint16_t>(index)},
      reassembly_(shared.interfaces.layout, shared.interfaces.large_buffers, counters_),
      dispatcher_(index, shared.interfaces, shared.host, settings, context_, counters_) {
    const auto start = [](void* self) {
        static_cast<worker*>(self)->run();
        thread_sanitizer::hand_over(self);
        return 0;
    };
    rte_eal_remote_launch(start, this, lcore_of_worker(index_));
}

worker::~worker() {
    stopping_ = true;
    rte_eal_wait_lcore(lcore_of_worker(index_));
    thread_sanitizer::take_over(this);
}

template <typename Tap>
void worker::run_stages(burst& packets, Tap&& tap) {
    tap.before_parsing(packets);
    if (!parse_headers(packets, context_.layout)) {
        reassembly_.complete(packets, context_.now);
    }
    find_rules(packets, context_.rules);
    check_paths(packets, context_);
    meter(packets, context_);
    tap.before_rewriting(packets);
    rewrite_headers(packets, context_);
    tap.after_rewriting(packets);
    tap.before_freeing(dispatcher_.dispatch(packets));
    dispatcher_.finish(packets);
}

void worker::process(burst& packets) {
    if (context_.is_silent) [[unlikely]] {
        for (auto& current : packets) {
            current.result = drop(drop_reason::standby);
        }
        dispatcher_.dispatch(packets);
        dispatcher_.finish(packets);
    }
    while (!packets.empty()) {
        // This branch is all that capturing costs while it is off.
        if (const auto order = shared_.control.capture.load(std::memory_order_acquire); order.number != 0)
            [[unlikely]] {
            run_stages(packets, capture_tap(order, context_));
        } else {
            run_stages(packets, no_tap());
        }
    }
}

void worker::run() {
    heartbeat pulse("worker " + std::to_string(index_));
    shared_.grace.go_online(index_);
    context_.now = monotonic_clock::now();
    instant last_busy = context_.now;
    while (!stopping_.load(std::memory_order_relaxed)) {
        pulse.beat();
        const bool busy = poll();
        shared_.grace.pass(index_);
        if (!busy) {
            dispatcher_.wake_host();
            rest(last_busy);
        }
        const instant began = std::exchange(context_.now, monotonic_clock::now());
        if (busy) {
            counters_.busy_ns.add(static_cast<std::uint64_t>((context_.now - began).count()));
            last_busy = context_.now;
        }
    }
    shared_.grace.go_offline(index_);
}

bool worker::poll() {
    context_.is_silent = shared_.control.is_silent.load(std::memory_order_acquire);
    context_.has_company = context_.workers > 1 || shared_.control.is_merging.load(std::memory_order_acquire);
    const auto path_changes = shared_.control.path_changes.load(std::memory_order_acquire);
    if (context_.now >= next_chores_ || path_changes != path_changes_seen_) [[unlikely]] {
        next_chores_ = context_.now + between_chores;
        path_changes_seen_ = path_changes;
        reassembly_.expire(context_.now);
        retry_waiting();
    }
    bool busy = dispatcher_.send_handed_over();
    for (std::size_t port = 0; port < shared_.interfaces.ports.size(); ++port) {
        busy = receive(static_cast<port_index>(port)) || busy;
    }
    return busy;
}

bool worker::receive(port_index port) {
    const auto& source = shared_.interfaces.ports[port];
    if (index_ >= source.queues()) {
        return false;
    }
    std::array<rte_mbuf*, burst_size> room;
    const auto frames = source.receive(static_cast<std::uint16_t>(index_), room);
    std::uint64_t bytes = 0;
    for (rte_mbuf* frame : frames) {
        __builtin_prefetch(data_of(frame), 1);
        bytes += frame->pkt_len;
        burst_.add({.buffer = frame, .port = port});
    }
    counters_.received.add(frames.size());
    counters_.received_bytes.add(bytes);
    process(burst_);
    return !frames.empty();
}

void worker::retry_waiting() {
    for (const auto& waited : dispatcher_.waiting().take_all()) {
        counters_.waiting.subtract(waited.frames);
        burst_.add(waited);
        if (burst_.size() == burst_size) {
            process(burst_);
        }
    }
    process(burst_);
}

// The sleep grows with the silence, so a gap in steady traffic costs little delay.
void worker::rest(instant idle_since) {
    const auto silence = context_.now - idle_since;
    if (!backs_off_ || silence < spin_before_sleep) {
        rte_pause();
        return;
    }
    shared_.grace.go_offline(index_);
    std::this_thread::sleep_for(std::min<instant::duration>(silence / 8, longest_sleep));
    shared_.grace.go_online(index_);
}

}  // namespace mcrelay::dataplane
