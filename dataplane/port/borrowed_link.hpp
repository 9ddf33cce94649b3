#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

// A Linux interface that the dataplane reads through af_packet. The kernel sees its frames too, so it
// is told to ignore them for as long as this lives; otherwise it would answer each one twice.
class borrowed_link {
public:
    borrowed_link(const netlink& kernel, std::string name, unsigned mtu);
    borrowed_link(const borrowed_link&) = delete;
    borrowed_link& operator=(const borrowed_link&) = delete;
    ~borrowed_link();

    [[nodiscard]] bool has_carrier() const;

private:
    void override_sysctl(const std::string& name, const std::string& value);
    void give_back() noexcept;

    const netlink& kernel_;
    std::string name_;
    kernel_link before_;
    std::vector<std::pair<std::string, std::string>> sysctls_before_;
    bool merged_before_ = false;
};

}  // namespace mcrelay::dataplane
