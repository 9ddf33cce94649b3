#include "dataplane/ledger/ledger.hpp"

#include <algorithm>

#include "common/boot_id.hpp"

namespace mcrelay::dataplane {
namespace {

// The files hold these structures as they are, so any change to one needs a new version.
constexpr unsigned layout_version = 1;
static_assert(sizeof(metered_session) == 192 && sizeof(splice_connection) == 704 &&
              sizeof(kept_latch) == 40 && sizeof(msrp::member_account) == 56);

template <typename Value>
using part_array = kept_array<typename kept_parts<Value>::record>;

// Twice over, for what has ended and is not yet stored. Only address space is taken until they are used.
std::size_t records_for(std::size_t sessions) {
    return 2 * sessions + 65'536;
}

std::size_t parts_for(std::size_t sessions) {
    return 2 * records_for(sessions);
}

std::size_t members_for(std::size_t sessions) {
    return parts_for(sessions) + 4'000'000;
}

// The records hold times of the monotonic clock, which starts again with each boot.
std::string ledger_label() {
    return fmt::format("mcrelay ledger {} of boot {}\n", layout_version, boot_id());
}

}  // namespace

std::size_t ledger::bytes_for(std::size_t sessions) {
    return kept_array<metered_session>::bytes_for(records_for(sessions)) +
           part_array<splice_connection>::bytes_for(parts_for(sessions)) +
           part_array<kept_latch>::bytes_for(parts_for(sessions)) +
           part_array<msrp::member_account>::bytes_for(members_for(sessions));
}

ledger::ledger(const std::string& run_dir, table_memory& memory, std::size_t sessions)
    : folder_(run_dir + "/ledger", ledger_label()),
      sessions_(folder_, "sessions", memory, records_for(sessions)),
      splices(folder_, "splices", memory, parts_for(sessions)),
      latches(folder_, "latches", memory, parts_for(sessions)),
      members(folder_, "members", memory, members_for(sessions)) {
    for (auto& record : sessions_.slots()) {
        if (record.id == 0) {
            continue;
        }
        // An answer that was lost and repeated leaves an ended record beside the live one.
        if (const auto [entry, is_first] = unclaimed_.try_emplace(record.id, &record); !is_first) {
            sessions_.release(record.watch.has_ended() ? record : *std::exchange(entry->second, &record));
        }
    }
}

metered_session& ledger::add_unclaimed(session_id id) {
    auto& record = sessions_.add(id, [](metered_session& /*fresh*/) {});
    unclaimed_[id] = &record;
    return record;
}

metered_session* ledger::find_unclaimed(session_id id) const {
    const auto found = unclaimed_.find(id);
    return found == unclaimed_.end() ? nullptr : found->second;
}

metered_session& ledger::claim(session_id id) {
    if (const auto entry = unclaimed_.extract(id)) {
        return *entry.mapped();
    }
    return sessions_.add(id, [](metered_session& /*fresh*/) {});
}

metered_session& ledger::open(session_id id) {
    if (const auto entry = unclaimed_.extract(id)) {
        sessions_.release(*entry.mapped());
    }
    drop_parts(id);
    return claim(id);
}

std::vector<metered_session*> ledger::claim_the_rest() {
    std::vector<metered_session*> records;
    for (const auto& [id, record] : std::exchange(unclaimed_, {})) {
        records.push_back(record);
    }
    std::ranges::sort(records, {}, &metered_session::id);
    return records;
}

void ledger::drop_stray_parts(const std::function<bool(session_id)>& is_live) {
    const auto is_wanted = [&](session_id id) { return is_live(id) || has_ended(id); };
    splices.keep_only_sessions(is_wanted);
    latches.keep_only_sessions(is_wanted);
    members.keep_only_sessions(is_wanted);
}

void ledger::note_ended(metered_session& record) {
    ended_.push_back(&record);
    ended_ids_.insert(record.id);
}

void ledger::drop_oldest_ended(const std::function<bool(session_id)>& is_live) {
    auto& record = *ended_.front();
    const session_id id = record.id;
    ended_.pop_front();
    ended_ids_.erase(ended_ids_.find(id));
    sessions_.release(record);
    if (!is_live(id) && !has_ended(id)) {
        drop_parts(id);
    }
}

void ledger::drop_parts(session_id id) {
    const auto none = [](part_number /*any*/) { return false; };
    splices.keep_only(id, none);
    latches.keep_only(id, none);
    members.keep_only(id, none);
}

}  // namespace mcrelay::dataplane
