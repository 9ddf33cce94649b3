#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <span>
#include <vector>

#include "common/error.hpp"
#include "dataplane/ledger/kept_file.hpp"
#include "dataplane/port/table_memory.hpp"

namespace mcrelay::dataplane {

// Records in a kept file. Each has the id of its session, and one whose id is 0 is free.
template <typename Record>
class kept_array {
public:
    static std::size_t bytes_for(std::size_t records) {
        return (records * sizeof(Record) / table_memory::page_size + 1) * table_memory::page_size;
    }

    kept_array(const kept_folder& folder, const std::string& name, table_memory& memory, std::size_t records)
        : file_(folder, name, memory.set_aside(bytes_for(records))) {
        static_assert(std::is_trivially_destructible_v<Record>);
        room_ = bytes_for(records) / sizeof(Record) - slots().size() +
                static_cast<std::size_t>(std::ranges::count(slots(), 0U, &Record::id));
    }

    // The free ones too.
    [[nodiscard]] std::span<Record> slots() const {
        return {reinterpret_cast<Record*>(file_.bytes().data()), file_.bytes().size() / sizeof(Record)};
    }

    [[nodiscard]] bool has_room(std::size_t records) const { return records <= room_; }
    void require_room(std::size_t records) const {
        if (!has_room(records)) {
            fail(error_kind::no_capacity, "the dataplane's ledger is full; raise dataplane.max_sessions");
        }
    }

    // The id is written last, so that a crash leaves the whole record or none.
    template <typename Fill>
    Record& add(decltype(Record::id) id, Fill fill) {
        Record& made = *std::construct_at(&take_slot());
        fill(made);
        std::atomic_signal_fence(std::memory_order_release);
        made.id = id;
        --room_;
        return made;
    }

    void release(Record& record) {
        record.id = 0;
        ++room_;
        // Otherwise the search will still come to it.
        if (&record < slots().data() + searched_) {
            freed_.push_back(&record);
        }
    }

private:
    Record& take_slot() {
        require_room(1);
        if (!freed_.empty()) {
            Record* slot = freed_.back();
            freed_.pop_back();
            return *slot;
        }
        while (searched_ < slots().size() || file_.grow()) {
            if (Record& slot = slots()[searched_++]; slot.id == 0) {
                return slot;
            }
        }
        fail(error_kind::system, "the dataplane's ledger was changed by another process; restart it");
    }

    kept_file file_;
    std::size_t room_ = 0;
    std::size_t searched_ = 0;
    std::vector<Record*> freed_;
};

}  // namespace mcrelay::dataplane
