#pragma once

#include <deque>
#include <functional>
#include <optional>
#include <set>
#include <unordered_map>

#include "dataplane/ledger/kept_parts.hpp"
#include "dataplane/limits/session_meter.hpp"
#include "dataplane/msrp/member_account.hpp"
#include "dataplane/pipeline/splice_connection.hpp"

namespace mcrelay::dataplane {

// Where a party behind a NAT was found, and under which rules.
struct kept_latch {
    ip_endpoint found;
    ip_address signalled;
    std::uint32_t epoch = 0;
};

constexpr part_number latch_number(std::uint32_t flow, side party) {
    return part_number{flow} << 1U | party;
}

constexpr part_number member_number(std::uint32_t room, std::uint32_t member) {
    return part_number{room} << 32U | member;
}

// All that the dataplane knows of its sessions and mcrelayd cannot tell it again. Workers count straight
// into it, and it lies in files in run_dir, so the next dataplane finds it exactly as this one left it.
class ledger {
public:
    // The table memory that it needs.
    static std::size_t bytes_for(std::size_t sessions);

    // It starts empty if the files are from another boot, or in a layout that it does not know.
    ledger(const std::string& run_dir, table_memory& memory, std::size_t sessions);

    [[nodiscard]] bool was_found() const { return folder_.was_found(); }
    // From here on a later dataplane will take it as whole.
    void mark_whole() const { folder_.write_label(); }
    [[nodiscard]] std::span<const metered_session> slots() const { return sessions_.slots(); }

    // A record is unclaimed until its session's rules come.
    metered_session& add_unclaimed(session_id id);
    [[nodiscard]] metered_session* find_unclaimed(session_id id) const;
    [[nodiscard]] bool has_unclaimed() const { return !unclaimed_.empty(); }
    metered_session& claim(session_id id);
    // For a new session. Whatever an earlier attempt left under its id goes.
    metered_session& open(session_id id);
    std::vector<metered_session*> claim_the_rest();
    // Drops what belongs to sessions that are neither live nor ended.
    void drop_stray_parts(const std::function<bool(session_id)>& is_live);

    // An ended session stays until mcrelayd has stored its usage record. They go in the order they came.
    void note_ended(metered_session& record);
    [[nodiscard]] bool has_ended(session_id id) const { return ended_ids_.contains(id); }
    void drop_oldest_ended(const std::function<bool(session_id)>& is_live);

private:
    void drop_parts(session_id id);

    kept_folder folder_;
    kept_array<metered_session> sessions_;
    std::unordered_map<session_id, metered_session*> unclaimed_;
    std::deque<metered_session*> ended_;
    std::multiset<session_id> ended_ids_;

public:
    // A splice has the number of its flow.
    kept_parts<splice_connection> splices;
    kept_parts<kept_latch> latches;
    kept_parts<msrp::member_account> members;
};

}  // namespace mcrelay::dataplane
