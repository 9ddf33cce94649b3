#include "dataplane/pipeline/dispatcher.hpp"

#include "dataplane/pipeline/fragment.hpp"

namespace mcrelay::dataplane {

dispatcher::dispatcher(std::size_t worker, network& interfaces, host_path& host, const config& settings,
                       stage_context& context, worker_counters& counters)
    : queue_(static_cast<std::uint16_t>(worker)),
      network_(interfaces),
      host_(host),
      context_(context),
      counters_(counters),
      host_admission_(settings, interfaces.layout) {
    for (auto& port : network_.ports) {
        outlets_.push_back({.port = &port});
    }
}

std::span<const dropped_packet> dispatcher::dispatch(burst& packets) {
    for (const auto& current : packets) {
        const auto [next, reason] = current.result;
        if (next == fate::proceed && !current.match->stays_inside) [[likely]] {
            forward(current);
        } else if (next == fate::proceed && current.passes + 1 < most_passes) {
            staying_[staying_count_++] = &current;
        } else if (next == fate::proceed) {
            refund(current);
            discard(current, drop_reason::loop);
        } else if (next == fate::to_host) {
            hand_to_host(current);
        } else if (next == fate::wait && waiting_.admit(current, context_.now)) {
            counters_.waiting.add(current.frames);
        } else if (next != fate::kept) {
            discard(current, reason);
        }
    }
    for (auto& way : outlets_) {
        flush(way);
    }
    return std::span(dropped_).first(dropped_count_);
}

void dispatcher::finish(burst& packets) {
    for (const auto& [subject, reason] : std::span(dropped_).first(std::exchange(dropped_count_, 0))) {
        sampler_.note(*subject, reason, context_.control, context_.now);
        rte_pktmbuf_free(subject->buffer);
    }
    packets.clear();
    for (const packet* current : std::span(staying_).first(std::exchange(staying_count_, 0))) {
        packets.add({.buffer = current->buffer,
                     .via = inner_entrance(current->match->from),
                     .frames = current->frames,
                     .passes = static_cast<std::uint8_t>(current->passes + 1),
                     .vlan_priority = current->vlan_priority});
    }
}

inline void dispatcher::forward(const packet& current) {
    auto& way = outlets_[context_.layout.interfaces[current.destination.interface].port];
    if (current.network_size() > current.match->mtu) [[unlikely]] {
        forward_in_fragments(current, way);
        return;
    }
    way.frames[way.count] = current.buffer;
    way.packets[way.count++] = &current;
}

void dispatcher::forward_in_fragments(const packet& current, outlet& way) {
    // The packets before it go first.
    flush(way);
    fragment_room room;
    const auto pieces = fragment(current, network_.buffers, room);
    auto unsent = pieces.subspan(offer(way, pieces));
    if (keep_if_urgent(way, current, unsent)) {
        unsent = {};
    }
    rte_pktmbuf_free_bulk(unsent.data(), static_cast<unsigned>(unsent.size()));
    if (pieces.empty() || !unsent.empty()) {
        refund(current);
        discard(current, pieces.empty() ? drop_reason::no_buffer : drop_reason::transmit_queue_full);
    } else {
        count_forwarded(std::array{&current});
        rte_pktmbuf_free(current.buffer);
    }
}

void dispatcher::flush(outlet& way) {
    const auto count = std::exchange(way.count, 0);
    const auto sent = offer(way, std::span(way.frames).first(count));
    count_forwarded(std::span(way.packets).first(sent));
    for (std::size_t i = sent; i < count; ++i) {
        if (keep_if_urgent(way, *way.packets[i], std::span(way.frames).subspan(i, 1))) {
            count_forwarded(std::span(way.packets).subspan(i, 1));
            continue;
        }
        refund(*way.packets[i]);
        discard(*way.packets[i], drop_reason::transmit_queue_full);
    }
}

std::size_t dispatcher::transmit(nic& port, std::span<rte_mbuf*> frames) const {
    if (frames.empty()) {
        return 0;
    }
    if (context_.is_silent) [[unlikely]] {
        rte_pktmbuf_free_bulk(frames.data(), static_cast<unsigned>(frames.size()));
        return frames.size();
    }
    return queue_ < port.queues() ? port.transmit(queue_, frames)
                                  : port.handover(queue_ % port.queues()).push(frames);
}

std::size_t dispatcher::offer(outlet& way, std::span<rte_mbuf*> frames) {
    if (way.has_urgent()) [[unlikely]] {
        send_urgent(way);
    }
    return way.has_urgent() ? 0 : transmit(*way.port, frames);
}

bool dispatcher::send_urgent(outlet& way) {
    bool moved = false;
    for (auto& waiting : way.urgent) {
        while (!waiting.empty()) {
            const auto frames = waiting.front(burst_size);
            const auto sent = transmit(*way.port, frames);
            waiting.pop(sent);
            moved = moved || sent > 0;
            if (sent < frames.size()) {
                return moved;
            }
        }
    }
    return moved;
}

bool dispatcher::keep_if_urgent(outlet& way, const packet& current, std::span<rte_mbuf* const> frames) {
    static_assert(network::urgent_per_queue == 2 * urgent_frames::capacity);
    const unsigned level = current.match->priority;
    return level != priority_class::normal && way.urgent[priority_class::emergency - level].push(frames);
}

bool dispatcher::send_handed_over() {
    bool moved = false;
    for (auto& way : outlets_) {
        moved = send_urgent(way) || moved;
        if (queue_ >= way.port->queues() || way.has_urgent()) {
            continue;
        }
        if (way.handed.empty()) {
            way.handed = way.port->handover(queue_).pop(way.handed_room);
        }
        const auto sent = transmit(*way.port, way.handed);
        way.handed = way.handed.subspan(sent);
        moved = moved || sent > 0;
    }
    return moved;
}

void dispatcher::hand_to_host(const packet& current) {
    if (const auto refusal = host_admission_.admit(current, host_.inbox().size(), context_.now)) {
        discard(current, *refusal);
        return;
    }
    report_icmp_error(current, context_);
    if (host_.inbox().push({current.buffer, current.interface})) {
        counters_.to_host.add(current.frames);
        has_left_host_frames_ = true;
    } else {
        discard(current, drop_reason::host_queue_full);
    }
}

void dispatcher::wake_host() {
    if (std::exchange(has_left_host_frames_, false)) {
        host_.wake_if_dozing();
    }
}

void dispatcher::discard(const packet& current, drop_reason reason) {
    counters_.dropped(reason).add(current.frames);
    dropped_[dropped_count_++] = {&current, reason};
}

void dispatcher::count_forwarded(std::span<const packet* const> packets) {
    std::uint64_t frames = 0;
    std::uint64_t volume = 0;
    for (const packet* current : packets) {
        frames += current->frames;
        volume += current->volume;
    }
    counters_.forwarded.add(frames);
    counters_.forwarded_volume.add(volume);
}

}  // namespace mcrelay::dataplane
