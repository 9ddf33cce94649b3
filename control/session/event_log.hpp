#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "control/session/session_view.hpp"

namespace mcrelay::control {

enum class communication_state : std::uint8_t {
    establish_request,
    establish_success,
    establish_fail,
    terminate_request,
    terminated,
};

struct logged_event {
    std::uint64_t sequence = 0;
    wall_time time;
    event_type type = event_type::ended;
    limit_kind limit = limit_kind::volume;
    session_view subject;
    std::optional<member_report> member;
    std::optional<communication_state> communication;
};

// For an event of a communication.
std::optional<communication_state> communication_state_of(const logged_event& event);

struct event_totals {
    std::array<std::uint64_t, limit_kind_names.size()> near{};
    std::array<std::uint64_t, limit_kind_names.size()> reached{};
    std::array<std::uint64_t, end_reason_names.size()> ended{};
    std::array<std::uint64_t, member_drop_names.size()> dropped{};
};

// The latest events. Each consumer reads at its own pace, so a stuck one costs no memory.
class event_log {
public:
    static constexpr std::size_t capacity = 65'536;

    explicit event_log(std::uint64_t last_sequence) : last_sequence_(last_sequence) {}

    // Gives it its sequence number.
    void append(logged_event next);
    void on_append(std::function<void()> listener) { listener_ = std::move(listener); }

    [[nodiscard]] std::uint64_t last_sequence() const { return last_sequence_; }
    [[nodiscard]] std::uint64_t sequence_before_oldest() const { return last_sequence_ - events_.size(); }
    // Whether every event after this one is still kept.
    [[nodiscard]] bool can_resume_after(std::uint64_t sequence) const {
        return sequence <= last_sequence_ && last_sequence_ - sequence <= events_.size();
    }
    // Null if there is none yet. Only where can_resume_after holds.
    [[nodiscard]] const logged_event* next_after(std::uint64_t sequence) const;

    // The kept usage records of a Call-ID, oldest first.
    [[nodiscard]] std::vector<const logged_event*> endings_of(const std::string& call_id) const;
    [[nodiscard]] const logged_event* ending_of(session_id id) const;
    [[nodiscard]] const event_totals& totals() const { return totals_; }

private:
    std::uint64_t last_sequence_;
    std::deque<logged_event> events_;
    std::unordered_multimap<std::string_view, const logged_event*> endings_;
    std::unordered_map<session_id, const logged_event*> endings_by_id_;
    event_totals totals_;
    std::function<void()> listener_;
};

}  // namespace mcrelay::control
