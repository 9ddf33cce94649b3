#include "dataplane/pipeline/capture_tap.hpp"

#include <algorithm>

namespace mcrelay::dataplane {

capture_tap::capture_tap(capture_order order, const stage_context& context)
    : order_(order), context_(context), session_(context.control.captured_session.load()) {}

capture_tap::~capture_tap() {
    if (missed_ != 0) {
        context_.control.missed_frames.fetch_add(missed_, std::memory_order_relaxed);
    }
}

// A packet that never comes to the look-up would keep the rule of an earlier one.
void capture_tap::before_parsing(burst& packets) {
    for (auto& current : packets) {
        current.match = nullptr;
    }
}

bool capture_tap::is_wanted(const packet& current) const {
    return !order_.has_session || (current.match != nullptr && current.match->session->id == session_);
}

bool capture_tap::is_passing(const packet& current) const {
    return !order_.only_dropped && current.result.proceeds() && is_wanted(current);
}

void capture_tap::before_rewriting(burst& packets) {
    for (const auto& current : packets) {
        if (is_passing(current)) {
            copy(current, current.port, frame_fate::received);
        }
    }
}

void capture_tap::after_rewriting(burst& packets) {
    for (const auto& current : packets) {
        if (is_passing(current)) {
            copy(current, context_.layout.interfaces[current.destination.interface].port, frame_fate::sent);
        }
    }
}

void capture_tap::before_freeing(std::span<const dropped_packet> drops) {
    for (const auto& [subject, reason] : drops) {
        if (order_.reason.value_or(reason) == reason && is_wanted(*subject)) {
            copy(*subject, subject->port, frame_fate::dropped, reason);
        }
    }
}

void capture_tap::copy(const packet& current, port_index port, frame_fate fate, drop_reason reason) {
    // Once the ring is full, the rest of the burst is not even copied.
    if (missed_ != 0) {
        ++missed_;
        return;
    }
    captured_frame frame{.time = std::chrono::system_clock::now(),
                         .capture = order_.number,
                         .length = current.buffer->pkt_len,
                         .fate = fate,
                         .reason = reason,
                         .port = port};
    frame.kept =
        static_cast<std::uint16_t>(std::min<std::size_t>(current.buffer->data_len, frame.bytes.size()));
    std::copy_n(data_of(current.buffer), frame.kept, frame.bytes.begin());
    missed_ += context_.control.captured.push(frame) ? 0 : 1;
}

}  // namespace mcrelay::dataplane
