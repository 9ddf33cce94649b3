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
    // An event about a link has this and no subject.
    std::string device;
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
    // So that a peer which uses one Call-ID for everything cannot make each look-up slow.
    static constexpr std::ptrdiff_t most_endings_of_a_call = 32;

    explicit event_log(std::uint64_t last_sequence)
        : last_sequence_(last_sequence), published_(last_sequence) {}

    // Gives it its sequence number.
    void append(logged_event next);
    void on_append(std::function<void()> listener) { listener_ = std::move(listener); }

    // From now on each event goes to `keep`, and consumers see it only once it is published. Otherwise a
    // crash could give its sequence number to another.
    void hold_until_published(std::function<void(const logged_event&)> keep) { keep_ = std::move(keep); }
    void publish_until(std::uint64_t sequence);
    // For stored events, oldest first. Each has the number after the last.
    void restore(logged_event stored);
    // The next event gets the number after this one. Unless that is so already, the first drops all that are
    // kept, since some are missing in between. The second is for numbers that nothing has.
    void go_on_after(std::uint64_t sequence);
    void jump_to(std::uint64_t sequence) { last_sequence_ = published_ = sequence; }

    [[nodiscard]] std::uint64_t last_sequence() const { return published_; }
    [[nodiscard]] std::uint64_t sequence_before_oldest() const {
        return events_.empty() ? last_sequence_ : events_.front().sequence - 1;
    }
    [[nodiscard]] const std::deque<logged_event>& kept() const { return events_; }
    // Whether this number is one of the log's, and every event after it is still kept.
    [[nodiscard]] bool can_resume_after(std::uint64_t sequence) const;
    // Null if there is none yet. Only where can_resume_after holds.
    [[nodiscard]] const logged_event* next_after(std::uint64_t sequence) const;

    // The kept usage records of a Call-ID, oldest first.
    [[nodiscard]] std::vector<const logged_event*> endings_of(const std::string& call_id) const;
    [[nodiscard]] const logged_event* ending_of(session_id id) const;
    [[nodiscard]] const event_totals& totals() const { return totals_; }

private:
    const logged_event& push(logged_event next);
    [[nodiscard]] std::deque<logged_event>::const_iterator first_after(std::uint64_t sequence) const;

    std::uint64_t last_sequence_;
    std::uint64_t published_;
    std::deque<logged_event> events_;
    std::unordered_multimap<std::string_view, const logged_event*> endings_;
    std::unordered_map<session_id, const logged_event*> endings_by_id_;
    event_totals totals_;
    std::function<void()> listener_;
    std::function<void(const logged_event&)> keep_;
};

}  // namespace mcrelay::control
