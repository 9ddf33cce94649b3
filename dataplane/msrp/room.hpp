#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/limits/session_meter.hpp"
#include "dataplane/msrp/coverage.hpp"
#include "dataplane/msrp/leg.hpp"

namespace mcrelay::dataplane::msrp {

// What a session allows its messages.
struct session_terms {
    metered_session* metered = nullptr;
    byte_count message_bytes = unlimited;
    per_side<bool> gate_closed{};
    priority_class priority = priority_class::normal;
};

// One piece of a SEND's body, with its place in the chunk.
struct chunk_piece {
    std::string& body;
    byte_count offset = 0;
    // The end-line's, or 0 if the chunk goes on.
    char flag = 0;

    [[nodiscard]] bool ends_message() const { return flag == '$' || flag == '#'; }
};

struct refused {
    refusal reason{};
    // More of the message is expected, so the sender must be told to stop.
    bool is_midway = false;
};

// Passes each member's messages to the others, within the session's limits.
class room {
public:
    using leg_finder = std::function<leg*(const member_rules&)>;
    using account_finder = std::function<member_account&(std::uint32_t room, std::uint32_t member)>;

    room(context& shared, room_kind kind) : shared_(shared), kind_(kind) {}
    room(const room&) = delete;
    room& operator=(const room&) = delete;
    ~room();

    void restate(const room_rules& rules, const session_terms& terms, const leg_finder& leg_of,
                 const account_finder& account_of);
    void report(std::vector<member_report>& reports) const;
    [[nodiscard]] priority_class priority() const { return terms_.priority; }
    void note_connected(member& newcomer);
    // Outside a line's room this drops the member. Either way, what waits for it fails.
    void give_up_on(member& lost, member_drop reason);
    void drop_absentees();
    // Keeps back what the others would be sent, or lets it go again.
    void pause_others(const member& sender, bool pauses);
    // After another node has written the accounts.
    void seat_again(const leg_finder& leg_of);

    std::optional<refused> forward(member& sender, const frame_head& head, chunk_piece piece);
    std::optional<refusal> forward_report(member& sender, const frame_head& head);
    void abort_messages_of(const member& sender);
    void abort_message(const member& sender, std::string_view message_id);
    // The same, where the receiver knows already.
    void stop_message(const member& sender, std::string_view message_id);

    // Whether the sender must wait, for a receiver or for its rate.
    [[nodiscard]] bool holds_back(const member& sender) const;
    // Calls it when a receiver may have room again.
    void when_relieved(std::function<void()> wake) { sleepers_.push_back(std::move(wake)); }
    void wake_senders();

private:
    // One that has begun and is not complete, or was refused.
    struct open_message {
        const member* sender = nullptr;
        std::uint64_t number = 0;
        // Real bytes, whatever the ranges say.
        byte_count passed = 0;
        byte_count next_position = 1;
        byte_count total = unknown_size;
        // Known from the chunk with "$", which need not be the last to come.
        std::optional<byte_count> end;
        coverage seen;
        failure_report failures = failure_report::yes;
        bool is_bulk = false;
        bool is_stopped = false;
        // Its first chunks may have passed before a restart.
        bool may_be_resumed = false;

        [[nodiscard]] bool is_complete() const { return end && passed >= *end && seen.has_all_up_to(*end); }
        [[nodiscard]] bool may_be_complete() const { return end && may_be_resumed; }
    };
    using open_messages = std::map<std::string, open_message, std::less<>>;

    void seat(const std::shared_ptr<member>& joined, leg* link);
    void cut_short(member& receiver);
    void unseat(member& leaver);

    [[nodiscard]] std::optional<refusal> barrier_for(const member& sender) const;
    std::optional<refusal> judge(member& sender, const open_message& message, byte_count size,
                                 byte_count extent, byte_count head_cost);
    std::optional<refusal> judge_unexpected_report(member& sender, const frame_head& head);
    std::optional<refused> pass_on(member& sender, const frame_head& head, chunk_piece piece,
                                   open_message& message);
    void count(member& sender, const parcel& load, byte_count head_cost);
    bool make_room_for(const member& sender, bool has_end);
    std::shared_ptr<parcel> wrap(const member& sender, const frame_head& head,
                                 const open_message& message) const;
    void fan_out(const std::shared_ptr<parcel>& load, const open_message& message);
    void abort(open_messages::value_type& entry);
    static std::shared_ptr<parcel> abort_of(const std::string& message_id, const open_message& message);
    [[nodiscard]] static bool receives(const member& one, const open_message& message);

    context& shared_;
    room_kind kind_;
    session_terms terms_;
    std::vector<std::shared_ptr<member>> members_;
    open_messages open_;
    std::uint64_t message_count_ = 0;
    std::vector<std::function<void()>> sleepers_;
};

}  // namespace mcrelay::dataplane::msrp
