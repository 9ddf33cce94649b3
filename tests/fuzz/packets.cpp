// Frames from the wire, through reassembly and every stage before a port. An input is parts, each of
// them a byte of choices, a byte that is an amount for those choices, and a frame.
#include "tests/fuzz/frames.hpp"
#include "tests/fuzz/portless_relay.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

enum frame_choice : std::uint8_t {
    // Sets the IP length, and the checksum of an IPv4 header.
    fit_length = 1,
    fit_checksum = 2,
    chain = 4,
    strip_tag = 8,
    come_late = 16,
    pad = 32,
    // With the largest amount only, since it is slow.
    flood = 64,
};

void repair(std::string& frame, std::uint8_t choices) {
    const std::size_t start = frame.size() > 12 && frame[12] == '\x81' ? 18 : 14;
    if (frame.size() < start + 20) {
        return;
    }
    const bool is_ipv6 = (frame[start] & 0xf0) == 0x60;
    if ((choices & fit_length) != 0) {
        frame.replace(start + (is_ipv6 ? 4 : 2), 2,
                      frames::number(frame.size() - start - (is_ipv6 ? 40 : 0)));
    }
    if ((choices & fit_checksum) != 0 && !is_ipv6) {
        const auto header = frame.substr(start, std::max(20, 4 * (frame[start] & 0xf)));
        frame.replace(start, header.size(), frames::summed(header, 10));
    }
}

void deliver(std::string_view part, portless_relay& relay) {
    const auto choices = take_byte(part);
    const std::size_t amount = take_byte(part);
    std::string frame(part);
    frame.resize(std::min<std::size_t>(frame.size() + ((choices & pad) != 0 ? 64 * amount : 0),
                                       dataplane::largest_frame),
                 'p');
    if ((choices & come_late) != 0) {
        relay.wait(milliseconds(8 * amount));
    }
    const bool floods = (choices & flood) != 0 && amount == 0xff && frame.size() > 20 && frame.size() < 100;
    for (unsigned copy = 0; copy < (floods ? dataplane::reassembly::most_fragments + 8 : 1); ++copy) {
        if (floods) {
            // The identifier of an untagged IPv4 packet.
            frame.replace(18, 2, frames::number(copy));
        }
        repair(frame, choices);
        relay.receive(frame, (choices & chain) != 0 ? amount + 1 : frame.size(), (choices & strip_tag) != 0);
    }
}

bool run_packets(std::string_view input) {
    auto& relay = portless_relay::instance();
    while (!input.empty()) {
        deliver(take_part(input), relay);
    }
    return relay.finish() > 0;
}

std::vector<std::string> packet_seeds() {
    using namespace frames;
    const auto part = [](const std::string& packet, int choices = 0, int amount = 0, bool is_tagged = false) {
        return number(choices | fit_length | fit_checksum, 1) + number(amount, 1) +
               ethernet(packet, is_tagged) + part_mark;
    };
    constexpr std::uint16_t first = portless_relay::first_selector, splice = portless_relay::splice_port;
    const std::string data = "an inner packet.";
    const auto tunnel = keyed(first + 3, data, true);
    const auto options = number(44 * std::size_t{256}) + std::string(6, 0);
    const auto too_big = number(0x0200'0000, 4) + number(1280, 4) + ipv6(udp, in_udp(true, first, ""), false);
    return {
        part(ipv4(gre, keyed(first, data))) + part(ipv6(gre, keyed(first + 5, data, true)), 0, 0, true),
        part(ipv4(udp, in_udp(false, first + 2, data)), chain, 30) +
            part(ipv6(udp, in_udp(true, first + 1, data)), strip_tag),
        part(ipv4(gre, keyed(first + 7, data)), pad, 40) + part(ipv6(gre, keyed(first, data)), pad, 254),
        part(ipv4(udp, in_udp(false, portless_relay::latch_selector, data))),
        part(ipv4(gre, tunnel.substr(16), 2)) + part(ipv4(gre, tunnel.substr(0, 16), 0x2000), come_late, 9),
        part(ipv6(0, options + ipv6_fragment_header(gre, 1) + tunnel.substr(0, 8))) +
            part(ipv6(44, ipv6_fragment_header(gre, 16) + tunnel.substr(16))) +
            part(ipv6(44, ipv6_fragment_header(gre, 9) + tunnel.substr(8, 8))),
        part(ipv4(gre, data, 0x2000), flood, 0xff) + part(ipv4(gre, tunnel)),
        part(ipv4(tcp, segment(false, splice, 0x02, 0))) +
            part(ipv6(tcp, segment(true, splice + 1, 0x12, 0))) +
            part(ipv4(tcp, segment(false, splice, 0x10, 1, data))) +
            part(ipv4(tcp, segment(false, splice, 0x11, 9, data))),
        part(ipv4(tcp, number(80) + segment(false, splice, 0x02, 0).substr(2))) +
            part(ipv6(tcp, segment(true, splice + 1, 0x12, 0))),
        part(ipv4(icmp, summed(number(0x0304'0000, 4) + number(576, 4) + ipv4(gre, tunnel, 0, false), 2))),
        part(ipv6(icmp6, summed(too_big, 2, pseudo_header(true, icmp6, too_big.size())))),
    };
}

}  // namespace

const target packets_target{"packets", run_packets, packet_seeds};

}  // namespace mcrelay::fuzz
