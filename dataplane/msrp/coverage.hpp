#pragma once

#include <algorithm>
#include <vector>

#include "common/units.hpp"

namespace mcrelay::dataplane::msrp {

// Which bytes of a message have come. Chunks may come in any order, and overlap (RFC 4975 section 7.3.1).
class coverage {
public:
    // Positions count from 1.
    void add(byte_count first, byte_count size) {
        run added{first, first + size};
        const auto from = std::ranges::lower_bound(runs_, added.first, {}, &run::end);
        const auto to = std::ranges::upper_bound(runs_, added.end, {}, &run::first);
        if (from != to) {
            added = {std::min(added.first, from->first), std::max(added.end, std::prev(to)->end)};
        }
        runs_.insert(runs_.erase(from, to), added);
        if (runs_.size() > most_runs) {
            runs_[most_runs - 1].end = runs_.back().end;
            runs_.pop_back();
        }
    }

    // May be true too early for a message that had more gaps at once than are remembered.
    [[nodiscard]] bool has_all_up_to(byte_count last) const {
        return last == 0 || (!runs_.empty() && runs_.front().first == 1 && runs_.front().end > last);
    }

private:
    static constexpr std::size_t most_runs = 16;

    struct run {
        byte_count first = 0;
        // One past its last byte.
        byte_count end = 0;
    };

    // In order, with a gap after each.
    std::vector<run> runs_;
};

}  // namespace mcrelay::dataplane::msrp
