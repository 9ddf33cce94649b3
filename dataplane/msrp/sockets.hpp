#pragma once

#include <optional>

#include "common/config.hpp"
#include "common/file_descriptor.hpp"

// The message relay's sockets, as the kernel sees them. None of them blocks.
namespace mcrelay::dataplane::msrp {

// Throws an error that names the address.
file_descriptor listen_at(const ip_endpoint& place, bool may_be_elsewhere);

struct accepted_socket {
    file_descriptor socket;
    ip_endpoint remote;
};

// Not open if there is none, and errno says why.
accepted_socket accept_from(int listener, const msrp_config& settings);

// False for the places that a party's SDP must not send the relay to.
bool may_connect(const ip_endpoint& remote, const msrp_config& settings);

// Starts to connect. Not open if that fails at once, or the relay must not connect there.
file_descriptor connect_from(const ip_address& local, const ip_endpoint& remote, const config& settings);

void set_dscp(int socket, const ip_address& remote, std::uint8_t dscp);

// How many connections the limit on open files has room for. Strangers must not get the descriptors that
// the dataplane needs for mcrelayd's link and for its files.
class descriptor_budget {
public:
    // Raises the limit for so many, as far as the hard limit goes.
    explicit descriptor_budget(std::size_t connections);

    // An operator can change the limit of a running process.
    void follow_limit();
    [[nodiscard]] std::size_t connections() const { return allowed_; }

private:
    std::size_t wanted_;
    std::size_t allowed_ = wanted_;
    // A margin, and those that were open at the start.
    std::size_t reserved_ = 64;
};

}  // namespace mcrelay::dataplane::msrp
