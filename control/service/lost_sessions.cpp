#include "control/service/lost_sessions.hpp"

#include <ranges>

#include "common/error.hpp"
#include "common/log.hpp"
#include "control/store/records.hpp"

namespace mcrelay::control {
namespace {

class recovery {
public:
    recovery(session_book& book, bool is_active) : book_(book), is_active_(is_active) {}

    // All of these go before any copy comes in, since a later session may have their keys and ports.
    void drop_outdated(const session_copies& copies) {
        for (const auto id : book_.ids_after(0, book_.size())) {
            const session& stored = *book_.find(id);
            const auto copy = copies.find(id);
            if (copy == copies.end()) {
                stored.is_answered() ? give_up(id) : offers_.push_back(id);
            } else if (!copy->second.empty() && copy->second != copy_of(stored)) {
                book_.forget(id);
            }
        }
    }

    void take(session_id id, const std::string& copy) {
        if (copy.empty() || book_.find(id) != nullptr || book_.closing().find(id) != nullptr ||
            book_.events().ending_of(id) != nullptr) {
            return;
        }
        auto current = store::decode_session(copy).current;
        // A stored offer that is in its way cannot be pending any more, and nothing says which one it is.
        if (!adopt(current)) {
            std::ranges::for_each(std::exchange(offers_, {}), std::bind_front(&recovery::give_up, this));
            if (!adopt(current) && is_active_) {
                book_.close(std::move(current), {}, end_reason::state_lost);
            }
        }
    }

    [[nodiscard]] std::string summary() const {
        return taken_ + given_up_ == 0
                   ? ""
                   : fmt::format("sessions taken back from the dataplane: {}; stored ones that had ended: {}",
                                 taken_, given_up_);
    }

private:
    bool adopt(const session& current) {
        try {
            book_.adopt(current, {});
        } catch (const error&) {
            return false;
        }
        ++taken_;
        return true;
    }

    void give_up(session_id id) {
        is_active_ ? book_.close(id, end_reason::state_lost) : book_.forget(id);
        ++given_up_;
    }

    session_book& book_;
    bool is_active_;
    std::vector<session_id> offers_;
    std::size_t taken_ = 0;
    std::size_t given_up_ = 0;
};

}  // namespace

// The dataplane has the usage itself.
std::string copy_of(const session& current) {
    return store::encode(current, {});
}

// The newest come first, since an older one with the same key has ended.
std::string recover_sessions(session_book& book, const session_copies& copies, bool is_active) {
    recovery work(book, is_active);
    work.drop_outdated(copies);
    for (const auto& [id, copy] : std::views::reverse(copies)) {
        try {
            work.take(id, copy);
        } catch (const error& refusal) {
            log::error("cannot take back session {:x}: {}", id, refusal.what());
        }
    }
    return work.summary();
}

}  // namespace mcrelay::control
