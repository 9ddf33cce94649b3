#pragma once

#include <map>
#include <set>
#include <utility>

#include "common/message_rules.hpp"
#include "dataplane/ledger/kept_array.hpp"

namespace mcrelay::dataplane {

// Tells a session's parts of one kind apart.
using part_number = std::uint64_t;

// What only some sessions have, any number of times.
template <typename Value>
class kept_parts {
public:
    struct record {
        Value value;
        session_id id = 0;
        part_number number = 0;
        // It is out of the index, and its slot is not yet free.
        bool is_retired = false;
    };

    kept_parts(const kept_folder& folder, const std::string& name, table_memory& memory, std::size_t most)
        : records_(folder, name, memory, most) {
        for (auto& each : records_.slots()) {
            if (each.id != 0 &&
                (each.is_retired || !index_.try_emplace({each.id, each.number}, &each).second)) {
                records_.release(each);
            }
        }
    }

    [[nodiscard]] std::span<const record> slots() const { return records_.slots(); }

    [[nodiscard]] Value* find(session_id id, part_number number) const {
        const auto found = index_.find({id, number});
        return found == index_.end() ? nullptr : &found->second->value;
    }

    [[nodiscard]] bool has_room_for(session_id id, part_number number) const {
        return records_.has_room(1) || find(id, number) != nullptr;
    }
    // Throws unless find_or_add can have all of these.
    void require_room_for(session_id id, const std::set<part_number>& numbers) const {
        if (!records_.has_room(numbers.size())) {
            const auto is_new = [&](part_number number) { return find(id, number) == nullptr; };
            records_.require_room(static_cast<std::size_t>(std::ranges::count_if(numbers, is_new)));
        }
    }

    [[nodiscard]] std::vector<const record*> of_session(session_id id) const {
        std::vector<const record*> found;
        for (auto entry = index_.lower_bound({id, 0}); entry != index_.end() && entry->first.first == id;
             ++entry) {
            found.push_back(entry->second);
        }
        return found;
    }

    Value& find_or_add(session_id id, part_number number) {
        if (Value* found = find(id, number)) {
            return *found;
        }
        auto& made = records_.add(id, [number](record& fresh) { fresh.number = number; });
        return index_.emplace(std::pair(id, number), &made).first->second->value;
    }

    // For one that workers may still be reading. It must be released afterwards.
    [[nodiscard]] record& retire(session_id id, part_number number) {
        record& gone = *index_.extract({id, number}).mapped();
        gone.is_retired = true;
        return gone;
    }
    void release(record& retired) { records_.release(retired); }

    template <typename IsWanted>
    void keep_only(session_id id, IsWanted is_wanted) {
        for (auto entry = index_.lower_bound({id, 0}); entry != index_.end() && entry->first.first == id;) {
            entry = is_wanted(entry->first.second) ? std::next(entry) : erase(entry);
        }
    }

    template <typename IsWanted>
    void keep_only_sessions(IsWanted is_wanted) {
        for (auto entry = index_.begin(); entry != index_.end();) {
            entry = is_wanted(entry->first.first) ? std::next(entry) : erase(entry);
        }
    }

private:
    using index = std::map<std::pair<session_id, part_number>, record*>;

    typename index::iterator erase(typename index::iterator entry) {
        records_.release(*entry->second);
        return index_.erase(entry);
    }

    kept_array<record> records_;
    index index_;
};

}  // namespace mcrelay::dataplane
