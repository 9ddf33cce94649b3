#pragma once

#include <memory>
#include <optional>
#include <string_view>

#include "dataplane/msrp/directory.hpp"
#include "dataplane/msrp/frame_reader.hpp"
#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {

// Acts on the frames that come on one connection, and answers them.
class inbox {
public:
    inbox(context& shared, const directory& legs, connection& wire)
        : shared_(shared), legs_(legs), wire_(wire) {}

    // Takes from `input` until it is used up or the connection must wait.
    void receive(std::string_view& input);
    // For an answer, a receiver or a rate.
    [[nodiscard]] bool is_waiting() const { return hold_until_ || held_back_; }
    // The chunk in progress will never end.
    void abandon();

    [[nodiscard]] bool is_between_frames() const { return reader_.is_between_frames(); }
    // Rises with each frame, and with each 2 KiB of one.
    [[nodiscard]] std::uint64_t progress() const { return frames_ + bytes_ / 2048; }

private:
    void begin_frame();
    void take_piece();
    std::optional<refusal> admit(leg& sender);
    [[nodiscard]] bool depends_on_answer(leg& sender) const;
    [[nodiscard]] bool may_hold();
    [[nodiscard]] bool must_wait();
    void refuse(refused verdict);

    context& shared_;
    const directory& legs_;
    connection& wire_;
    frame_reader reader_;
    // Of the latest request. It is likely to send the next one too.
    std::weak_ptr<leg> sender_;
    // The place that it had when the chunk began.
    std::weak_ptr<member> seat_;
    byte_count offset_ = 0;
    bool skips_frame_ = true;
    bool held_back_ = false;
    // Outlives the connection in a room's list of those to wake.
    std::shared_ptr<bool> is_asleep_ = std::make_shared<bool>(false);
    std::optional<instant> hold_until_;
    std::uint64_t frames_ = 0;
    std::uint64_t bytes_ = 0;
};

}  // namespace mcrelay::dataplane::msrp
