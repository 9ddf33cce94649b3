#include "dataplane/port/announcer.hpp"

#include <algorithm>

#include <netinet/icmp6.h>
#include <netinet/if_ether.h>
#include <netinet/ip6.h>

#include "dataplane/pipeline/checksum.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr milliseconds first_announcement_pause{50};
// It never stops, since after a partition the neighbours may last have heard the other node.
constexpr milliseconds longest_announcement_pause{5000};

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

void announcer::start(instant now) {
    next_ = now;
    pause_ = first_announcement_pause;
    poll(now);
}

void announcer::poll(instant now) {
    if (now < next_) {
        return;
    }
    next_ = now + std::exchange(pause_, std::min(2 * pause_, longest_announcement_pause));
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
    set_size(buffer, start + (is_v4 ? sizeof(ether_arp) : sizeof(advertisement)));
    if (!network_.ports[way.port].handover(0).push(buffer)) {
        rte_pktmbuf_free(buffer);
    }
}

}  // namespace mcrelay::dataplane
