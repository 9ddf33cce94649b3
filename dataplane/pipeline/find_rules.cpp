#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/splice_connection.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

[[gnu::noinline]] verdict search(packet& current, const rule_table& rules) {
    // Read first, or a rule that came in between would be taken for one that has ended.
    const bool is_complete = rules.is_complete();
    current.match = rules.find_for_packet(current.key);
    if (current.match != nullptr) {
        return proceed;
    }
    // The kernel resets what is left of an ended splice. A SYN may only be ahead of its answer, and
    // comes again if it meets silence.
    const bool kernel_resets = is_complete && current.key.carrier == transport::tcp &&
                               current.via == entrance::wire &&
                               (current.transport_header[tcp::flags] & (tcp::syn | tcp::rst)) == 0;
    return kernel_resets ? to_host : drop(drop_reason::no_session);
}

}  // namespace

// Each loop asks for the memory that the next one needs.
void find_rules(burst& packets, const rule_table& rules) {
    for_each_proceeding(packets, [&](packet& current) {
        current.hash = rule_table::hash_of(current.key);
        rules.prefetch(current.hash);
        return proceed;
    });
    for_each_proceeding(packets, [&](packet& current) {
        current.match = rules.guess(current.hash);
        __builtin_prefetch(current.match);
        return proceed;
    });
    for_each_proceeding(packets, [&](packet& current) {
        const rule& guess = *current.match;
        if (guess.key != current.key || !guess.session) [[unlikely]] {
            return search(current, rules);
        }
        __builtin_prefetch(&guess.session->meter, 1);
        if (guess.splice) {
            guess.splice->prefetch(guess.from);
        }
        return proceed;
    });
}

}  // namespace mcrelay::dataplane
