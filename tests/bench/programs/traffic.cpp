#include "tests/bench/programs/traffic.hpp"

#include <algorithm>
#include <fstream>
#include <random>
#include <stdexcept>

#include <arpa/inet.h>
#include <fmt/core.h>

namespace mcrelay::bench {
namespace {

constexpr std::array<std::uint8_t, 6> relay_mac{2, 0, 0, 0, 0, 1};
constexpr std::array<std::uint8_t, 6> gateway_mac{2, 0, 0, 0, 0, 0xfe};

void write_ipv4(std::uint8_t* header, std::size_t size, std::uint8_t protocol, const char* destination) {
    header[0] = 0x45;
    header[2] = static_cast<std::uint8_t>(size >> 8U);
    header[3] = static_cast<std::uint8_t>(size);
    header[8] = 64;
    header[9] = protocol;
    inet_pton(AF_INET, destination, header + 16);
}

}  // namespace

traffic_kind parse_kind(const std::string& name) {
    const std::array<std::string, 4> names{"keyed", "udp", "keyed-ipv6", "splice"};
    const auto* found = std::ranges::find(names, name);
    if (found == names.end()) {
        throw std::invalid_argument("no traffic is called " + name);
    }
    return static_cast<traffic_kind>(found - names.begin());
}

std::string party_address(std::uint32_t number, traffic_kind kind) {
    if (kind == traffic_kind::keyed_ipv6) {
        return fmt::format("2001:db8:1::{:x}:{:x}", number >> 16U, number & 0xffffU);
    }
    return fmt::format("{}.{}.{}.{}", number >> 24U, number >> 16U & 0xffU, number >> 8U & 0xffU,
                       number & 0xffU);
}

std::vector<direction> read_directions(const std::string& path, std::size_t sessions) {
    std::vector<direction> directions(2 * sessions);
    if (!std::ifstream(path, std::ios::binary)
             .read(reinterpret_cast<char*>(directions.data()),
                   static_cast<std::streamsize>(directions.size() * sizeof(direction)))) {
        throw std::runtime_error(fmt::format("{} does not hold {} sessions", path, sessions));
    }
    return directions;
}

void shuffle(std::vector<direction>& directions) {
    std::ranges::shuffle(directions, std::mt19937(1));
}

std::uint64_t frame_shape::sum_of(const std::uint8_t* bytes, std::size_t size) {
    std::uint64_t sum = 0;
    for (; size >= 4; size -= 4, bytes += 4) {
        sum += get<std::uint32_t>(bytes);
    }
    return size == 0 ? sum : sum + get<std::uint16_t>(bytes);
}

frame_shape::frame_shape(traffic_kind kind, std::uint16_t payload_size, std::uint8_t tcp_flags)
    : kind_(kind) {
    const bool is_ipv6 = kind == traffic_kind::keyed_ipv6;
    const bool has_ports = kind == traffic_kind::udp || kind == traffic_kind::splice;
    const std::uint8_t protocol = !has_ports ? 47 : kind == traffic_kind::udp ? 17 : 6;
    source_ = is_ipv6 ? 34 : 26;
    transport_ = is_ipv6 ? 54 : 34;
    selector_ = has_ports ? transport_ : transport_ + 4;
    payload_ = transport_ + (!has_ports ? 8 : kind == traffic_kind::udp ? 12 : 20);
    size_ = payload_ + payload_size;
    const auto transport_size = static_cast<std::uint16_t>(size_ - transport_);

    std::uint8_t* frame = bytes_.data();
    put(frame, relay_mac);
    put(frame + 6, gateway_mac);
    put(frame + 12, htons(is_ipv6 ? 0x86dd : 0x0800));
    if (is_ipv6) {
        frame[14] = 0x60;
        put(frame + 18, htons(transport_size));
        frame[20] = protocol;
        frame[21] = 64;
        inet_pton(AF_INET6, "2001:db8:1::", frame + 22);
        inet_pton(AF_INET6, "2001:db8::1", frame + 38);
    } else {
        write_ipv4(frame + 14, size_ - 14U, protocol, "192.0.2.1");
        network_sum_ = sum_of(frame + 14, 20);
    }
    if (kind == traffic_kind::splice) {
        frame[transport_ + 12] = 0x50;
        frame[transport_ + 13] = tcp_flags;
    } else if (kind == traffic_kind::udp) {
        put(frame + transport_ + 4, htons(transport_size));
        put(frame + transport_ + 8, htonl(0x0800));
    } else {
        put(frame + transport_, htonl(0x20000800));
    }
    if (payload_size > 0) {
        write_ipv4(frame + payload_, payload_size, 253, "198.51.100.1");
        put(frame + payload_ + 10, finish(sum_of(frame + payload_, 20)));
    }
    transport_sum_ = sum_of(frame + 30, 4) + htonl(protocol + transport_size) +
                     sum_of(frame + transport_, bytes_.size() - transport_);
}

bool frame_shape::is_relayed(const std::uint8_t* frame, std::size_t size, const direction& way) const {
    const bool is_ipv6 = kind_ == traffic_kind::keyed_ipv6;
    const std::size_t destination = source_ + (is_ipv6 ? 16 : 4);
    const auto transport_size = static_cast<std::uint32_t>(size - transport_);
    const bool is_addressed =
        std::memcmp(frame, gateway_mac.data(), gateway_mac.size()) == 0 &&
        get<std::uint32_t>(frame + source_) == get<std::uint32_t>(&bytes_[destination]) &&
        ntohl(get<std::uint32_t>(frame + destination)) == way.receiver &&
        ntohl(get<std::uint32_t>(frame + selector_)) == way.received_selector;
    if (!is_addressed || is_ipv6) {
        return is_addressed && ntohs(get<std::uint16_t>(frame + 18)) == transport_size;
    }
    if (ntohs(get<std::uint16_t>(frame + 16)) != size - 14 || finish(sum_of(frame + 14, 20)) != 0) {
        return false;
    }
    return kind_ == traffic_kind::keyed ||
           finish(sum_of(frame + 26, size - 26) + htonl(frame[23] + transport_size)) == 0;
}

bool frame_shape::is_reflected(const std::uint8_t* frame, const direction& way) const {
    return std::memcmp(frame, gateway_mac.data(), gateway_mac.size()) == 0 &&
           ntohl(get<std::uint32_t>(frame + source_)) == way.sender &&
           ntohl(get<std::uint32_t>(frame + selector_)) == way.sent_selector &&
           (kind_ == traffic_kind::keyed_ipv6 || finish(sum_of(frame + 14, 20)) == 0);
}

}  // namespace mcrelay::bench
