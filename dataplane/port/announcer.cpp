#include "dataplane/port/announcer.hpp"

#include <algorithm>
#include <thread>

#include <endian.h>
#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netinet/ip6.h>

#include "common/log.hpp"
#include "dataplane/pipeline/checksum.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr milliseconds first_announcement_pause{50};
// It never stops, since after a partition the neighbours may last have heard the other node.
constexpr milliseconds longest_announcement_pause{5000};
// A stale node that is still active is heard again within that time.
constexpr milliseconds time_to_insist = longest_announcement_pause + milliseconds(1000);
// keepalived takes longer than this to give up on a node.
constexpr milliseconds shortest_freeze{250};
constexpr milliseconds longest_wait_for_workers{100};

// It follows the packet, where every other receiver takes it for Ethernet's padding.
struct term_trailer {
    std::array<char, 8> mark{'m', 'c', 'r', 'e', 'l', 'a', 'y', 0};
    std::uint64_t big_endian_term = 0;
};

// RFC 5227 section 2.3.
ether_arp gratuitous_arp(const mac_address& mac, const ip_address& address) {
    ether_arp body{.ea_hdr = {htons(ARPHRD_ETHER), htons(ETHERTYPE_IP), ETH_ALEN, 4, htons(ARPOP_REQUEST)}};
    store(body.arp_sha, mac.bytes);
    std::memcpy(body.arp_spa, address.bytes().data(), sizeof(body.arp_spa));
    std::memcpy(body.arp_tpa, address.bytes().data(), sizeof(body.arp_tpa));
    return body;
}

struct advertisement {
    ip6_hdr header;
    nd_neighbor_advert body;
    nd_opt_hdr option;
    mac_address mac;
};
static_assert(sizeof(advertisement) == 72);

// RFC 4861 section 7.2.6.
advertisement unsolicited_advertisement(const mac_address& mac, const ip_address& address) {
    constexpr std::size_t size = sizeof(advertisement) - sizeof(ip6_hdr);
    const auto all_nodes = ip_address::parse("ff02::1").value();
    advertisement made{.option = {ND_OPT_TARGET_LINKADDR, 1}, .mac = mac};
    made.header.ip6_flow = htonl(6U << 28U);
    made.header.ip6_plen = htons(size);
    made.header.ip6_nxt = IPPROTO_ICMPV6;
    made.header.ip6_hlim = 255;
    made.header.ip6_src = made.body.nd_na_target = load<in6_addr>(address.bytes().data());
    made.header.ip6_dst = load<in6_addr>(all_nodes.bytes().data());
    made.body.nd_na_type = ND_NEIGHBOR_ADVERT;
    made.body.nd_na_flags_reserved = ND_NA_FLAG_OVERRIDE;
    made.body.nd_na_cksum =
        (checksum::of_pseudo_header(address, all_nodes, IPPROTO_ICMPV6, size) +
         checksum::of(reinterpret_cast<const std::uint8_t*>(&made) + sizeof(ip6_hdr), size))
            .field();
    return made;
}

}  // namespace

std::optional<std::uint64_t> term_announced_in(std::span<const std::uint8_t> frame,
                                               const local_addresses& locals) {
    const auto type = read16(frame.data() + mac_pair_size);
    const bool is_v4 = type == ETHERTYPE_ARP;
    const std::size_t size = is_v4 ? sizeof(ether_arp) : sizeof(advertisement);
    if ((!is_v4 && type != ETHERTYPE_IPV6) || !load<mac_address>(frame.data()).is_group() ||
        frame.size() < ethernet_size + size + sizeof(term_trailer)) {
        return std::nullopt;
    }
    const std::uint8_t* packet = frame.data() + ethernet_size;
    const auto trailer = load<term_trailer>(packet + size);
    const auto address = is_v4 ? ip_address::from_v4(packet + offsetof(ether_arp, arp_spa))
                               : ip_address::from_v6(packet + offsetof(ip6_hdr, ip6_src));
    if (trailer.mark != term_trailer().mark || !locals.find(address)) {
        return std::nullopt;
    }
    return be64toh(trailer.big_endian_term);
}

void announcer::start(instant now, std::uint64_t term) {
    term_ = term;
    next_ = now;
    hurry(now);
    poll(now);
}

void announcer::hurry(instant now) {
    if (next_ != instant::max()) {
        next_ = now;
        pause_ = first_announcement_pause;
    }
}

// However many frames come, they make no more announcements than one does.
void announcer::hear(std::uint64_t term, instant now) {
    if (term != 0 && term < term_ && next_ != instant::max() &&
        std::exchange(insists_until_, now + time_to_insist) <= now) {
        log::warning("a node that this one has replaced still announces the addresses; taking them back");
        hurry(now);
    }
}

bool announcer::note_freeze(instant now) {
    const bool was_frozen = now - std::exchange(polled_at_, now) > shortest_freeze;
    woke_at_ = was_frozen ? now : woke_at_;
    return was_frozen;
}

// Workers that wake forward what has waited for them, and the order to stand by may have waited too. The
// other node must still hear of it.
void announcer::stop(instant now) {
    note_freeze(now);
    if (std::exchange(next_, instant::max()) == instant::max() || now - woke_at_ > time_to_insist) {
        return;
    }
    announce_all();
    for (auto& port : network_.ports) {
        while (port.is_link_up() && port.handover(0).size() > 0 &&
               monotonic_clock::now() < now + longest_wait_for_workers) {
            std::this_thread::sleep_for(std::chrono::microseconds(100));
        }
    }
}

void announcer::poll(instant now) {
    const bool was_frozen = note_freeze(now);
    if (next_ == instant::max() || (now < next_ && !was_frozen)) {
        return;
    }
    pause_ = now < insists_until_ ? first_announcement_pause : pause_;
    next_ = now + std::exchange(pause_, std::min(2 * pause_, longest_announcement_pause));
    announce_all();
}

void announcer::announce_all() {
    const auto& layout = network_.layout;
    for (const auto& local : layout.locals.all()) {
        announce(layout.interfaces[local.interface], local.address);
    }
}

void announcer::announce(const interface& way, const ip_address& address) {
    rte_mbuf* buffer = network_.buffers.take();
    if (buffer == nullptr) {
        return;
    }
    constexpr mac_address everyone{{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}};
    constexpr mac_address all_nodes{{0x33, 0x33, 0, 0, 0, 1}};
    const bool is_v4 = address.is_v4();
    std::uint8_t* frame = data_of(buffer);
    const std::size_t start = ethernet_size + (way.vlan != 0 ? vlan_tag_size : 0);
    store(frame, std::array{is_v4 ? everyone : all_nodes, way.mac});
    if (way.vlan != 0) {
        write_vlan_tag(frame, way.vlan, 0);
    }
    write16(frame + start - 2, is_v4 ? ETHERTYPE_ARP : ETHERTYPE_IPV6);
    is_v4 ? store(frame + start, gratuitous_arp(way.mac, address))
          : store(frame + start, unsolicited_advertisement(way.mac, address));
    const std::size_t end = start + (is_v4 ? sizeof(ether_arp) : sizeof(advertisement));
    store(frame + end, term_trailer{.big_endian_term = htobe64(term_)});
    set_size(buffer, end + sizeof(term_trailer));
    if (!network_.ports[way.port].handover(0).push(buffer)) {
        rte_pktmbuf_free(buffer);
    }
}

}  // namespace mcrelay::dataplane
