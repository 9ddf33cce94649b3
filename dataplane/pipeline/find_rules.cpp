#include <rte_prefetch.h>

#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

verdict without_rule(packet& current, const rule_table& rules) {
    flow_key any_source = current.key;
    any_source.remote = {};
    current.match = rules.find(any_source);
    if (current.match != nullptr) {
        return proceed;
    }
    // The kernel resets what is left of an ended splice. A SYN may only be ahead of its answer, and
    // comes again if it meets silence.
    const bool kernel_resets = current.key.carrier == transport::tcp && current.via == entrance::wire &&
                               (current.transport_header[tcp::flags] & (tcp::syn | tcp::rst)) == 0;
    return kernel_resets ? to_host : drop(drop_reason::no_session);
}

}  // namespace

void find_rules(burst& packets, const rule_table& rules) {
    std::array<const flow_key*, burst_size> keys;
    std::size_t count = 0;
    for_each_proceeding(packets, [&](const packet& current) {
        keys[count++] = &current.key;
        return proceed;
    });
    std::array<const rule*, burst_size> found;
    rules.find(std::span(keys).first(count), found.data());

    const rule** next = found.data();
    for_each_proceeding(packets, [&](packet& current) {
        current.match = *next++;
        rte_prefetch0(current.match);
        return current.match != nullptr ? proceed : without_rule(current, rules);
    });
}

}  // namespace mcrelay::dataplane
