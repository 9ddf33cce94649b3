#include "tests/fuzz/portless_relay.hpp"

#include <filesystem>

#include "dataplane/pipeline/fragment.hpp"
#include "dataplane/port/eal.hpp"
#include "tests/fuzz/frames.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

using namespace dataplane;

constexpr buffer_pool::shape ordinary_shape{reassembly::most_fragments + 128, RTE_MBUF_DEFAULT_DATAROOM};
// A rewrite can make the largest frame longer.
constexpr buffer_pool::shape large_shape{32, largest_frame + RTE_PKTMBUF_HEADROOM};
constexpr std::size_t most_rules = 64;
constexpr byte_count volume_limit = 20'000;

topology topology_of(const std::string& mac, ip_address (*address)(bool), std::uint16_t first_port,
                     std::uint16_t last_port) {
    const auto own = load<mac_address>(mac.data());
    return {.interfaces = {{.mac = own}, {.mac = own, .vlan = frames::vlan, .offloads = {true, true}}},
            .locals = local_addresses({{.addresses = {{address(false), 24}, {address(true), 64}}}}),
            .first_port = first_port,
            .last_port = last_port};
}

std::string_view text_between(const std::uint8_t* first, const std::uint8_t* last) {
    return {reinterpret_cast<const char*>(first), static_cast<std::size_t>(last - first)};
}

std::string_view bytes_in(const rte_mbuf* buffer) {
    return text_between(data_of(buffer), data_of(buffer) + buffer->data_len);
}

// AddressSanitizer cannot see the end of a frame in one of DPDK's buffers, but it can here.
class heap_frame {
public:
    heap_frame(std::string_view frame, const rte_mbuf& like)
        : buffer_(like), bytes_(RTE_PKTMBUF_HEADROOM + frame.size()) {
        std::ranges::copy(frame, bytes_.begin() + RTE_PKTMBUF_HEADROOM);
        buffer_.buf_addr = bytes_.data();
        buffer_.data_off = RTE_PKTMBUF_HEADROOM;
        buffer_.nb_segs = 1;
        set_size(&buffer_, frame.size());
    }

    rte_mbuf* get() { return &buffer_; }

private:
    rte_mbuf buffer_;
    std::vector<std::uint8_t> bytes_;
};

// What the relay must not change about a parsed packet.
struct cargo {
    std::string payload;
    bool is_intact = true;

    explicit cargo(const packet& parsed) : payload(text_between(parsed.end - parsed.volume, parsed.end)) {
        const auto transport_bytes = text_between(parsed.transport_header, parsed.end);
        const bool is_udp = parsed.protocol == frames::udp;
        if (parsed.protocol == frames::tcp ||
            (is_udp && read16(parsed.transport_header + udp::checksum) != 0)) {
            const auto pseudo =
                frames::pseudo_header(parsed.is_ipv6, parsed.protocol, transport_bytes.size());
            is_intact = frames::checksum_of(pseudo + std::string(transport_bytes)) == 0;
        }
        const std::uint8_t* tunnel = parsed.transport_header + (is_udp ? udp::size : 0);
        if (parsed.protocol != frames::tcp && (read16(tunnel) & gre::has_checksum) != 0) {
            is_intact = is_intact && frames::checksum_of(text_between(tunnel, parsed.end)) == 0;
        }
    }
};

// As a NIC would.
void finish_checksums(const packet& sent) {
    if ((sent.buffer->ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0) {
        write16(sent.network + ipv4::checksum,
                frames::checksum_of(text_between(sent.network, sent.transport_header)));
    }
    if ((sent.buffer->ol_flags & RTE_MBUF_F_TX_UDP_CKSUM) != 0) {
        const auto sum = frames::checksum_of(text_between(sent.transport_header, sent.end));
        write16(sent.transport_header + udp::checksum, sum == 0 ? 0xffff : sum);
    }
}

void check_sent(const packet& sent, const cargo& before, const topology& far_side) {
    finish_checksums(sent);
    packet received{{.buffer = sent.buffer}};
    require(parse_headers(received, far_side).proceeds(), "a sent frame is well formed");
    const rule& match = *sent.match;
    // A splice answers to whichever port the connection came from.
    const std::uint32_t port = match.splice ? sent.destination_port : match.remote_port();
    require(received.key.carrier == match.carrier &&
                received.key.selector == (match.carrier == transport::keyed_gre ? match.selector : port),
            "a sent frame has the other leg's key or port");
    const cargo after(received);
    require(after.payload == before.payload, "the payload is not touched");
    require(after.is_intact == before.is_intact, "a checksum stays good, or stays bad");
}

}  // namespace

portless_relay& portless_relay::instance() {
    static const eal runtime(
        config{.run_dir = std::filesystem::temp_directory_path(), .dataplane = {.cores = {}}},
        ordinary_shape.bytes() + large_shape.bytes());
    static portless_relay only;
    return only;
}

portless_relay::portless_relay()
    : layout_(topology_of(frames::relay_mac, frames::relay, frames::party_port, 20'000)),
      far_side_(topology_of(frames::router_mac, frames::party, 0, UINT16_MAX)),
      buffers_("ordinary", ordinary_shape),
      large_buffers_("large", large_shape),
      memory_(false, most_rules * 1024),
      rules_(memory_, most_rules),
      reassembly_(layout_, large_buffers_, counters_),
      context_{.layout = layout_, .rules = rules_, .control = mailbox_, .warn_percent = 80},
      session_(memory_.create<metered_session>()),
      splice_(memory_.create<splice_connection>()) {
    for (const bool is_ipv6 : {false, true}) {
        for (const auto carrier : {transport::keyed_gre, transport::gre_in_udp}) {
            for (std::uint16_t selector = first_selector; selector <= latch_selector; ++selector) {
                auto& made = add_rule(carrier, is_ipv6, selector);
                lead_to(made, (selector & 1U) != 0 ? transport::gre_in_udp : transport::keyed_gre,
                        (selector & 2U) != 0, selector + 100, (selector & 4U) != 0);
                made.state = selector == latch_selector ? rule_state::awaiting_latch : rule_state::open;
            }
        }
        auto& made = add_rule(transport::tcp, is_ipv6, is_ipv6 ? splice_port + 1 : splice_port);
        lead_to(made, transport::tcp, !is_ipv6, is_ipv6 ? splice_port : splice_port + 1, is_ipv6);
        made.splice = &splice_;
    }
    finish();
}

rule& portless_relay::add_rule(transport carrier, bool is_ipv6, std::uint16_t selector) {
    auto& made = memory_.create<rule>();
    made.key = {frames::party(is_ipv6), selector, *layout_.locals.find(frames::relay(is_ipv6)), carrier};
    made.session = &session_;
    made.interfaces = UINT16_MAX;
    made.from = is_ipv6 ? callee : caller;
    rules_.put(made);
    return made;
}

void portless_relay::lead_to(rule& made, transport carrier, bool is_ipv6, std::uint16_t selector,
                             bool tagged) {
    auto& hop = memory_.create<next_hop>();
    hop.destination.store({far_side_.interfaces[0].mac, neighbour_state::permanent, interface_index{tagged}});
    made.hop = &hop;
    made.remote = frames::party(is_ipv6);
    made.local = *layout_.locals.find(frames::relay(is_ipv6));
    made.carrier = carrier;
    made.to_ipv6 = is_ipv6;
    made.selector = std::uint32_t{selector} << 16U | frames::party_port;
    // The smallest that a path can have.
    made.mtu = is_ipv6 ? 1280 : 576;
}

rte_mbuf* portless_relay::buffer_with(std::string_view bytes) {
    rte_mbuf* buffer = (bytes.size() > ordinary_shape.frame_size ? large_buffers_ : buffers_).take();
    if (buffer != nullptr) {
        std::ranges::copy(bytes, data_of(buffer));
        set_size(buffer, bytes.size());
    }
    return buffer;
}

void portless_relay::receive(std::string_view frame, std::size_t split_at, bool is_tag_stripped) {
    // The rest are for the pipeline's own use.
    if (rte_mempool_avail_count(large_buffers_.get()) < large_shape.count / 2) {
        wait(2 * reassembly::patience);
    }
    rte_mbuf* buffer = buffer_with(frame.substr(0, split_at));
    require(buffer != nullptr, "waiting fragments are bounded");
    if (split_at < frame.size()) {
        rte_pktmbuf_chain(buffer, buffer_with(frame.substr(split_at)));
    }
    buffer->ol_flags |= is_tag_stripped ? RTE_MBUF_F_RX_VLAN_STRIPPED : 0;
    buffer->vlan_tci = frames::vlan;
    heap_frame guarded(frame, *buffer);
    packet trial{{.buffer = guarded.get()}};
    parse_headers(trial, layout_);

    burst_.clear();
    burst_.add({.buffer = buffer});
    if (!parse_headers(burst_, layout_)) {
        reassembly_.complete(burst_, context_.now);
    }
    const packet whole = *burst_.begin();
    if (whole.result.next == fate::kept) {
        return;
    }
    const std::unique_ptr<rte_mbuf, void (*)(rte_mbuf*)> owner(whole.buffer, rte_pktmbuf_free);
    require(!whole.result.is_in_pieces(), "later stages see only whole packets");
    if (whole.result.next != fate::drop) {
        pass_on(whole);
    }
}

void portless_relay::pass_on(const packet& whole) {
    heap_frame guarded(bytes_in(whole.buffer), *whole.buffer);
    burst_.clear();
    burst_.add({.buffer = guarded.get()});
    parse_headers(burst_, layout_);
    const packet& current = *burst_.begin();
    const auto before = current.result.proceeds() ? std::optional(cargo(current)) : std::nullopt;
    const auto charged = [&] {
        const auto bytes = session_.meter.volume.read().bytes_from;
        return bytes[caller] + bytes[callee];
    };
    const auto charged_before = charged();

    find_rules(burst_, rules_);
    check_paths(burst_, context_);
    meter(burst_, context_);
    rewrite_headers(burst_, context_);

    const auto cost = charged() - charged_before;
    if (!current.result.proceeds()) {
        require(cost == 0, "what is not forwarded is not charged");
        if (current.result.next == fate::to_host) {
            report_icmp_error(current, context_);
        }
        return;
    }
    require(current.match->splice ? cost <= before->payload.size() : cost == before->payload.size(),
            "the charge is for the payload");
    require(charged() <= volume_limit, "usage stays within the limit");
    check_sent(current, *before, far_side_);
    if (current.network_size() > current.match->mtu) {
        check_fragments(current);
    }
    ++forwarded_;
}

void portless_relay::check_fragments(packet sent) {
    const auto link_size = static_cast<std::size_t>(sent.network - data_of(sent.buffer));
    const auto carried = text_between(sent.transport_header, sent.end);
    sent.buffer = buffer_with(bytes_in(sent.buffer));
    sent.network = data_of(sent.buffer) + link_size;
    const auto headers =
        link_size + (sent.match->to_ipv6 ? ipv6::size + ipv6::fragment_header_size : ipv4::size);
    fragment_room room;
    std::string joined;
    bool fits = true;
    for (rte_mbuf* piece : fragment(sent, buffers_, room)) {
        fits = fits && piece->data_len <= link_size + sent.match->mtu;
        joined += bytes_in(piece).substr(headers);
        rte_pktmbuf_free(piece);
    }
    rte_pktmbuf_free(sent.buffer);
    require(fits && joined == carried, "fragments fit the path and add up to the packet");
}

void portless_relay::wait(milliseconds time) {
    advance_clock(time);
    reassembly_.expire(context_.now);
}

std::size_t portless_relay::finish() {
    wait(2 * reassembly::patience);
    require(counters_.waiting.read() == 0, "no fragment waits for ever");
    require(rte_mempool_full(buffers_.get()) != 0 && rte_mempool_full(large_buffers_.get()) != 0,
            "every buffer comes back");
    std::construct_at(&session_)->meter.volume.set_limits({.bytes = volume_limit}, context_.warn_percent);
    std::construct_at(&splice_)->configure(caller, 536);
    std::size_t effects = std::exchange(forwarded_, 0);
    for (std::array<notice, 1> room; !mailbox_.notices.pop(room).empty();) {
        ++effects;
    }
    return effects;
}

}  // namespace mcrelay::fuzz
