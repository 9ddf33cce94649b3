#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/address.hpp"

namespace mcrelay::dataplane::msrp {

// Looks host names up in /etc/hosts and the DNS with c-ares, many at once and without waiting.
class name_resolver {
public:
    struct result {
        std::string host;
        // In the order of the records.
        std::vector<ip_address> addresses;
        // Empty if the name was found.
        std::string failure;
    };

    name_resolver();
    ~name_resolver();

    // Each call leads to one result.
    void look_up(const std::string& host);
    // Reads the servers' answers, repeats overdue queries and returns the look-ups that have ended.
    std::vector<result> collect();

private:
    struct state;

    std::unique_ptr<state> state_;
};

}  // namespace mcrelay::dataplane::msrp
