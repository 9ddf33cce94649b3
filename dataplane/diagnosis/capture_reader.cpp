#include "dataplane/diagnosis/capture_reader.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr int most_frames_in_a_reply = 1024;
constexpr std::chrono::seconds longest_unread{2};

}  // namespace

void capture_reader::start(const link::Capture& request) {
    capture_order order{.only_dropped = request.only_dropped(), .has_session = request.session() != 0};
    if (!request.drop_reason().empty()) {
        const auto* found = std::ranges::find(drop_reason_names, request.drop_reason());
        if (found == drop_reason_names.end()) {
            fail(error_kind::invalid_input, "no drop reason is named {}; mcrelayctl stats --json lists them",
                 quote(request.drop_reason()));
        }
        order.reason = static_cast<drop_reason>(found - drop_reason_names.begin());
    }
    order.number = number_ = number_ % UINT32_MAX + 1;
    current_ = request.id();
    shared_.control.missed_frames = 0;
    shared_.control.captured_session = request.session();
    shared_.control.capture = order;
    log::info("a capture has begun");
}

void capture_reader::read(const link::Capture& request, instant now, link::Captured& reply) {
    if (request.id() == 0) {
        expire(instant::max());
        return;
    }
    if (request.id() != current_) {
        start(request);
    }
    read_at_ = now;
    std::array<captured_frame, 1> room;
    const auto& frame = room.front();
    while (reply.frames_size() < most_frames_in_a_reply && !shared_.control.captured.pop(room).empty()) {
        if (frame.capture != number_) {
            continue;
        }
        auto& message = *reply.add_frames();
        message.set_unix_ns(
            static_cast<std::uint64_t>(frame.time.time_since_epoch() / std::chrono::nanoseconds(1)));
        message.set_fate(static_cast<std::uint32_t>(frame.fate));
        if (frame.fate == frame_fate::dropped) {
            message.set_drop_reason(std::string(drop_reason_names[static_cast<std::size_t>(frame.reason)]));
        }
        message.set_device(shared_.interfaces.ports[frame.port].device());
        message.set_bytes(frame.bytes.data(), std::min<std::size_t>(frame.kept, request.snap_length()));
        message.set_length(frame.length);
    }
    reply.set_missed(shared_.control.missed_frames.exchange(0));
}

void capture_reader::expire(instant now) {
    if (current_ != 0 && now > read_at_ + longest_unread) {
        current_ = 0;
        shared_.control.capture = capture_order{};
        log::info("the capture has ended");
    }
}

}  // namespace mcrelay::dataplane
