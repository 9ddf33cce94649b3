#include "dataplane/sessions/page_exchange.hpp"

#include <set>

#include "dataplane/ledger/usage_pages.hpp"

namespace mcrelay::dataplane {
namespace {

// An only worker counts with plain stores, which would undo what the control thread adds meanwhile.
class meter_sharing {
public:
    meter_sharing(const fast_path& shared, bool is_needed) : is_merging_(shared.control.is_merging) {
        if (is_needed) {
            is_merging_ = true;
            shared.grace.wait();
        }
    }
    meter_sharing(const meter_sharing&) = delete;
    meter_sharing& operator=(const meter_sharing&) = delete;
    ~meter_sharing() { is_merging_ = false; }

private:
    std::atomic<bool>& is_merging_;
};

}  // namespace

void page_exchange::read(const link::ReadPages& request, link::Pages& reply) {
    constexpr int most_at_once = 32;
    if (request.forget_fetched()) {
        fetched_.clear();
    }
    std::uint32_t next = request.first();
    for (int count = 0; count < most_at_once; ++count) {
        auto page = read_usage_page(ledger_, next);
        if (!page) {
            return;
        }
        next = page->number + 1;
        const auto digest = std::hash<std::string>{}(page->bytes);
        const auto [entry, is_first] = fetched_.try_emplace(page->number, digest);
        if (is_first || std::exchange(entry->second, digest) != digest) {
            (*reply.mutable_pages())[page->number] = std::move(page->bytes);
        }
    }
    reply.set_next(next);
}

// A node that was promoted while Redis was away gets pages afterwards. Traffic has taught it the parts.
void page_exchange::follow(const link::Pages& news) {
    std::set<session_id> with_parts;
    const auto wants_part = [&](session_id id) {
        const bool wants = sessions_.is_standby() && sessions_.live().contains(id);
        if (wants) {
            with_parts.insert(id);
        }
        return wants;
    };
    const meter_sharing sharing(shared_, !sessions_.is_standby() && !news.pages().empty());
    for (const auto& [number, bytes] : news.pages()) {
        follow_usage_page(ledger_, bytes, std::bind_front(&session_table::record_to_follow, &sessions_),
                          wants_part);
    }
    for (const auto id : with_parts) {
        sessions_.recall_latches(id);
    }
}

}  // namespace mcrelay::dataplane
