#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "dataplane/port/netlink.hpp"

namespace mcrelay::dataplane {

// A Linux interface that the dataplane reads through af_packet. The kernel sees its frames too, so it
// is told to ignore them for as long as this lives; otherwise it would answer each one twice.
class borrowed_link {
public:
    borrowed_link(const netlink& kernel, const kernel_link& link, unsigned mtu);
    borrowed_link(const borrowed_link&) = delete;
    borrowed_link& operator=(const borrowed_link&) = delete;
    ~borrowed_link();

    // Silences the kernel and raises the MTU again, if the interface's present state calls for it.
    void restore(const kernel_link& present);

private:
    void give_back() noexcept;

    const netlink& kernel_;
    kernel_link before_;
    unsigned mtu_;
    std::vector<std::string> sysctls_before_;
    bool merged_before_ = false;
};

}  // namespace mcrelay::dataplane
