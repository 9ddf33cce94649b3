#include "common/config_warnings.hpp"

#include <algorithm>

#include "common/log.hpp"
#include "common/text.hpp"

namespace mcrelay {
namespace {

class review {
public:
    explicit review(const config& settings) : settings_(settings), interfaces_(settings.interfaces) {}

    std::vector<config_warning> run() && {
        for (auto own = interfaces_.begin(); own != interfaces_.end(); ++own) {
            addresses(*own);
            routers(*own);
            for (auto earlier = interfaces_.begin(); earlier != own; ++earlier) {
                shared_subnets(*own, *earlier);
                shared_routes(*own, *earlier);
            }
        }
        listener("metrics.listen", settings_.metrics_listen);
        listener("ng.listen", settings_.ng.listen);
        resource_values();
        return std::move(warnings_);
    }

private:
    void warn(const interface_config& own, const std::string& cause, std::string advice) {
        warnings_.push_back({fmt::format("{}: {}", own.origin, cause), std::move(advice)});
    }

    // Both addresses of a point-to-point subnet are for hosts (RFC 3021 and RFC 6164).
    static bool names_subnet(const ip_address& address, const ip_prefix& subnet) {
        return subnet.length + 1 < 8 * address.bytes().size() && subnet.network().address == address;
    }

    void addresses(const interface_config& own) {
        for (const auto& prefix : own.addresses) {
            if (names_subnet(prefix.address, prefix)) {
                warn(own,
                     fmt::format("{} is the address of the subnet itself, and not of a host in it",
                                 prefix.to_string()),
                     "write the relay's own address before the prefix length");
            }
        }
    }

    void routers(const interface_config& own) {
        std::vector<ip_address> seen;
        for (const auto& route : own.all_routes()) {
            if (std::ranges::count(seen, route.via) == 0) {
                router(own, seen.emplace_back(route.via));
            }
        }
    }

    void router(const interface_config& own, const ip_address& address) {
        // In IPv6 the subnet's own address means any of its routers (RFC 4291 section 2.6.1).
        if (address.is_v4() && std::ranges::any_of(own.addresses, [&](const ip_prefix& prefix) {
                return names_subnet(address, prefix);
            })) {
            warn(own, fmt::format("the router {} is the address of the subnet itself", address.to_string()),
                 "write the router's own address");
        }
        for (const auto& other : interfaces_) {
            if (std::ranges::count(other.addresses, address, &ip_prefix::address) != 0) {
                warn(own,
                     fmt::format("the router {} is the relay's own address on interface {}",
                                 address.to_string(), quote(other.name)),
                     "write the router's own address");
            }
        }
    }

    void shared_subnets(const interface_config& own, const interface_config& earlier) {
        for (const auto& mine : own.addresses) {
            const auto theirs = std::ranges::find_if(earlier.addresses, [&](const ip_prefix& other) {
                return mine.contains(other.address) || other.contains(mine.address);
            });
            if (theirs != earlier.addresses.end()) {
                const auto& narrower = mine.length > theirs->length ? mine : *theirs;
                warn(own,
                     fmt::format(
                         "{} overlaps {} of interface {}, so only one of them reaches the parties in {}",
                         mine.to_string(), theirs->to_string(), quote(earlier.name),
                         narrower.network().to_string()),
                     "give each interface its own subnet, or name the interfaces in every offer");
            }
        }
    }

    // One warning for each family is enough, however many routes were copied.
    void shared_routes(const interface_config& own, const interface_config& earlier) {
        const auto theirs = earlier.all_routes();
        std::vector<ip_family> warned;
        for (const auto& route : own.all_routes()) {
            const auto family = route.via.family();
            if (std::ranges::count(theirs, route.to, &route_config::to) == 0 ||
                std::ranges::count(warned, family) != 0) {
                continue;
            }
            warned.push_back(family);
            const bool is_default = route.to.length == 0;
            warn(own,
                 fmt::format("interface {} also has {}, and wins unless an offer names {}",
                             quote(earlier.name),
                             is_default ? fmt::format("an {} gateway", name_of(family))
                                        : "a route to " + route.to.to_string(),
                             quote(own.name)),
                 is_default ? fmt::format("keep one gateway, and list the networks behind the other router, "
                                          R"(as in routes = [{{ to = "NETWORK/LENGTH", via = "{}" }}])",
                                          route.via.to_string())
                            : "keep the route on one interface");
        }
    }

    void listener(std::string_view key, const std::optional<ip_endpoint>& place) {
        if (!place || place->port < settings_.media.first_port || place->port > settings_.media.last_port) {
            return;
        }
        for (const auto& own : interfaces_) {
            if (std::ranges::count(own.addresses, place->address, &ip_prefix::address) != 0) {
                warn(own,
                     fmt::format("{} is {}, inside media.port_range, where the fast path takes every packet",
                                 key, place->to_string()),
                     "choose a port outside that range");
            }
        }
    }

    void resource_values() {
        const auto& priority = settings_.priority;
        const auto has_values = [](const class_config& each) { return !each.resource_values.empty(); };
        if (!priority.trusts_resource_priority && std::ranges::any_of(priority.classes, has_values)) {
            warnings_.push_back(
                {fmt::format("{}: [priority] lists Resource-Priority values, but that header is ignored",
                             printable(settings_.path)),
                 R"(add "resource-priority" to priority.trust)"});
        }
    }

    const config& settings_;
    const std::vector<interface_config>& interfaces_;
    std::vector<config_warning> warnings_;
};

}  // namespace

std::vector<config_warning> warnings_about(const config& settings) {
    return review(settings).run();
}

void log_warnings(const config& settings) {
    for (const auto& warning : warnings_about(settings)) {
        log::warning("{}", warning.to_string());
    }
}

}  // namespace mcrelay
