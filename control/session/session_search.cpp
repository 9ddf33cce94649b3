#include <algorithm>

#include "common/msrp_uri.hpp"
#include "common/text.hpp"
#include "control/session/session_book.hpp"

// Which sessions a list shows.
namespace mcrelay::control {
namespace {

// The whole name, or the URI without its parameters, then without its scheme, then without its host.
bool is_called(std::string_view name, std::string_view wanted) {
    const auto uri = name.substr(0, name.find(';', name.find('@') + 1));
    const auto account = uri.substr(uri.find(':') + 1);
    return std::ranges::any_of(std::array{name, uri, account, account.substr(0, account.find('@'))},
                               [&](std::string_view form) { return equals_ignoring_case(form, wanted); });
}

bool has_user(const session& current, std::string_view wanted) {
    const auto is_wanted = [&](const std::string& name) { return is_called(name, wanted); };
    const auto is_member = [&](const hosted_member& each) {
        return is_wanted(each.rules.name) || is_wanted(each.rules.user);
    };
    return (current.users && std::ranges::any_of(current.users->names, is_wanted)) ||
           is_wanted(current.caller_tag) ||
           std::ranges::any_of(current.dialogs, is_wanted, &dialog::callee_tag) ||
           (current.hosted && std::ranges::any_of(current.hosted->members, is_member));
}

class address_search {
public:
    explicit address_search(const ip_prefix& wanted) : wanted_(wanted) {}

    [[nodiscard]] bool finds(const session& it) const {
        return in_any(it.parties) || (it.open_offer && finds(*it.open_offer)) || in_any(it.dialogs) ||
               (it.hosted && in_any(it.hosted->members));
    }

private:
    template <typename Parts>
    [[nodiscard]] bool in_any(const Parts& parts) const {
        return std::ranges::any_of(parts, [this](const auto& part) { return this->finds(part); });
    }

    [[nodiscard]] bool finds(const ip_address& it) const {
        return !it.is_unspecified() && wanted_.contains(it);
    }
    [[nodiscard]] bool finds(const party_settings& it) const { return finds(it.signalling_address); }
    [[nodiscard]] bool finds(const offer& it) const {
        return !it.answered && (in_any(it.lines) || in_any(it.messages));
    }
    [[nodiscard]] bool finds(const offered_line& it) const { return finds(it.offerer.address); }
    [[nodiscard]] bool finds(const offered_message& it) const {
        return finds(it.offerer.listens_at, it.offerer.path);
    }
    [[nodiscard]] bool finds(const dialog& it) const { return in_any(it.streams) || in_any(it.messages); }
    [[nodiscard]] bool finds(const stream& it) const { return in_any(it.flow.legs); }
    [[nodiscard]] bool finds(const leg_rules& it) const { return finds(it.remote); }
    [[nodiscard]] bool finds(const message_stream& it) const { return in_any(it.legs); }
    [[nodiscard]] bool finds(const message_leg_rules& it) const {
        return finds(it.connect_to, it.party_path);
    }
    [[nodiscard]] bool finds(const hosted_member& it) const { return it.leg && finds(*it.leg); }

    [[nodiscard]] bool finds(const std::optional<ip_endpoint>& listener, std::string_view path) const {
        const auto uri = msrp_uri::parse(first_uri(path));
        const auto host = uri ? ip_address::parse(uri->host) : std::nullopt;
        return (listener && finds(listener->address)) || (host && finds(*host));
    }

    ip_prefix wanted_;
};

bool passes(const session_filter& filter, const session& current, limit_set reached) {
    return (!filter.priority || current.priority == *filter.priority) &&
           (!filter.state || state_of(current, reached) == *filter.state) &&
           (filter.user.empty() || has_user(current, filter.user)) &&
           (!filter.address || address_search(*filter.address).finds(current));
}

}  // namespace

id_page session_book::search(const session_filter& filter, session_id after, std::size_t most) const {
    id_page page;
    std::size_t searched = 0;
    std::size_t members = 0;
    for (auto entry = records_.upper_bound(after); entry != records_.end(); ++entry) {
        if (page.ids.size() == most || searched++ == most_searched || members >= most_members_on_a_page) {
            page.last = std::prev(entry)->first;
            break;
        }
        const auto& [current, usage] = entry->second;
        members += current.hosted ? current.hosted->members.size() : 0;
        if (passes(filter, current, usage.reached)) {
            page.ids.push_back(current.id);
        }
    }
    return page;
}

}  // namespace mcrelay::control
