#pragma once

#include <functional>
#include <map>
#include <memory>
#include <set>
#include <string>

#include "common/local_addresses.hpp"
#include "dataplane/msrp/leg.hpp"
#include "dataplane/msrp/name_resolver.hpp"

namespace mcrelay::dataplane::msrp {

// Chooses where the relay makes its next attempt to reach a leg's party, who may have only a name.
class peer_finder {
public:
    using connector = std::function<void(leg&, const ip_address& local, const ip_endpoint& remote)>;

    peer_finder(const config& settings, context& shared, connector connect)
        : settings_(settings), locals_(settings.interfaces), shared_(shared), connect_(std::move(connect)) {}

    // Calls the connector at once, or from `collect`, or not at all if there is nowhere to go.
    void find(leg& wanted);
    [[nodiscard]] bool is_looking() const { return !waiting_.empty(); }
    void collect();

private:
    using legs = std::set<std::weak_ptr<leg>, std::owner_less<>>;

    void connect(leg& wanted, const name_resolver::result& found);

    const config& settings_;
    local_addresses locals_;
    context& shared_;
    connector connect_;
    name_resolver names_;
    std::map<std::string, legs> waiting_;
    instant next_warning_;
};

}  // namespace mcrelay::dataplane::msrp
