#pragma once

#include <cstdint>
#include <unordered_map>

#include "common/link.pb.h"
#include "dataplane/sessions/session_table.hpp"

namespace mcrelay::dataplane {

// The dataplane's end of the usage that goes to a standby: pages out of the ledger, and into it.
class page_exchange {
public:
    page_exchange(ledger& kept, session_table& sessions, const fast_path& shared)
        : ledger_(kept), sessions_(sessions), shared_(shared) {}

    void read(const link::ReadPages& request, link::Pages& reply);
    void follow(const link::Pages& news);

private:
    ledger& ledger_;
    session_table& sessions_;
    fast_path shared_;
    // A hash of each page as it was last fetched.
    std::unordered_map<std::uint32_t, std::size_t> fetched_;
};

}  // namespace mcrelay::dataplane
