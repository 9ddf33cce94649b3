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

// Starts to connect. Not open if that fails at once, or the relay must not connect there.
file_descriptor connect_from(const ip_address& local, const ip_endpoint& remote, const config& settings);

void set_dscp(int socket, const ip_address& remote, std::uint8_t dscp);

// Lets the process have a descriptor for each connection, as far as its hard limit goes.
void allow_descriptors(std::size_t connections);

}  // namespace mcrelay::dataplane::msrp
