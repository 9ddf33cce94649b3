#pragma once

#include <memory>

#include "dataplane/pipeline/counters.hpp"
#include "dataplane/pipeline/packet.hpp"

struct rte_ip_frag_tbl;
struct rte_ip_frag_death_row;

namespace mcrelay::dataplane {

// Makes one buffer of a chain, or of the fragments of an outer packet, so that later stages see only
// whole packets. Each worker has its own, which relies on a NIC sending all fragments to one queue.
class reassembly {
public:
    static constexpr unsigned most_fragments = 1024;
    static constexpr milliseconds patience{1000};

    reassembly(const topology& layout, const buffer_pool& large_buffers, worker_counters& counters);
    ~reassembly();

    // Parses what becomes whole.
    void complete(burst& packets, instant now) {
        for (auto& current : packets) {
            if (current.result.is_in_pieces()) {
                complete(current, now);
            }
        }
    }

    void expire(instant now);

private:
    void complete(packet& current, instant now);
    verdict gather(packet& current) const;
    verdict add_fragment(packet& current, instant now);
    void make_room(instant now);
    void bury(drop_reason reason);

    const topology& layout_;
    const buffer_pool& large_buffers_;
    worker_counters& counters_;
    unsigned held_ = 0;
    std::unique_ptr<rte_ip_frag_tbl, void (*)(rte_ip_frag_tbl*)> table_;
    std::unique_ptr<rte_ip_frag_death_row> refused_;
};

}  // namespace mcrelay::dataplane
