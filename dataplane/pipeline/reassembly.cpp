#include "dataplane/pipeline/reassembly.hpp"

#include <span>

#include <rte_ip_frag.h>

#include "common/error.hpp"
#include "dataplane/pipeline/checksum.hpp"
#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr unsigned bucket_entries = 8;
// A waiting fragment keeps its traffic class in hash.usr, and its interface above that.
constexpr unsigned interface_shift = 8;

std::uint64_t ticks_of(instant time) {
    return static_cast<std::uint64_t>(time.time_since_epoch().count());
}

// rte_ip_frag leaves the protocol out of its key, against RFC 791, so it is folded into an address for
// the time being. Doing it again undoes it.
void toggle_protocol_in_key(std::uint8_t* header) {
    header[ipv4::destination] ^= header[ipv4::protocol];
}

// rte_ip_frag expects the fragment header first. Those before it are not forwarded anyway.
void cut_extension_headers(packet& current) {
    const auto cut = static_cast<std::uint16_t>(current.transport_header - current.network - ipv6::size);
    std::uint8_t* frame = data_of(current.buffer);
    std::memmove(frame + cut, frame, static_cast<std::size_t>(current.network - frame) + ipv6::size);
    rte_pktmbuf_adj(current.buffer, cut);
    current.network += cut;
    write16(current.network + ipv6::payload_length, current.transport_size());
}

bool came_one_way(const rte_mbuf* whole) {
    const auto* piece = whole;
    while (piece != nullptr && piece->hash.usr >> interface_shift == whole->hash.usr >> interface_shift) {
        piece = piece->next;
    }
    return piece == nullptr;
}

// A congestion mark on any fragment belongs to the whole (RFC 3168 section 5.3).
void restore_header(const rte_mbuf* whole, bool is_ipv6) {
    bool congested = false;
    for (const auto* piece = whole; piece != nullptr; piece = piece->next) {
        congested = congested || (piece->hash.usr & ecn_bits) == ecn_bits;
    }
    std::uint8_t* header = data_of(whole) + whole->l2_len;
    header[1] |= congested ? ecn_bits << (is_ipv6 ? 4U : 0U) : 0;
    if (!is_ipv6) {
        toggle_protocol_in_key(header);
        store(header + ipv4::checksum, checksum::of(header, whole->l3_len).field());
    }
}

}  // namespace

reassembly::reassembly(const topology& layout, const buffer_pool& large_buffers, worker_counters& counters)
    : layout_(layout),
      large_buffers_(large_buffers),
      counters_(counters),
      table_(rte_ip_frag_table_create(most_fragments / 2, bucket_entries, most_fragments,
                                      ticks_of(instant(patience)), SOCKET_ID_ANY),
             rte_ip_frag_table_destroy),
      refused_(std::make_unique<rte_ip_frag_death_row>()) {
    if (!table_) {
        fail(error_kind::system, "no memory for reassembly; reserve more huge pages");
    }
}

reassembly::~reassembly() = default;

void reassembly::complete(packet& current, instant now) {
    if (current.result.next == fate::gather) {
        current.result = gather(current);
    }
    if (current.result.next == fate::reassemble) {
        current.result = add_fragment(current, now);
    }
}

verdict reassembly::gather(packet& current) const {
    rte_mbuf* chain = current.buffer;
    if (chain->pkt_len > largest_frame) {
        return drop(drop_reason::oversized);
    }
    if (rte_pktmbuf_linearize(chain) != 0) {
        rte_mbuf* whole = rte_pktmbuf_copy(chain, large_buffers_.get(), 0, chain->pkt_len);
        if (whole == nullptr) {
            return drop(drop_reason::no_buffer);
        }
        rte_pktmbuf_free(chain);
        current.buffer = whole;
    }
    return parse_headers(current, layout_);
}

verdict reassembly::add_fragment(packet& current, instant now) {
    if (current.is_ipv6) {
        cut_extension_headers(current);
    }
    rte_mbuf* piece = current.buffer;
    piece->l2_len = static_cast<std::uint64_t>(current.network - data_of(piece));
    piece->l3_len = static_cast<std::uint64_t>(current.transport_header - current.network) +
                    (current.is_ipv6 ? ipv6::fragment_header_size : 0);
    piece->hash.usr = std::uint32_t{current.interface} << interface_shift | current.traffic_class;
    // Otherwise the library evicts the late ones that it meets, among those that it refuses.
    expire(now);
    make_room(now);
    ++held_;
    counters_.waiting.add(1);

    rte_mbuf* whole = nullptr;
    if (current.is_ipv6) {
        whole = rte_ipv6_frag_reassemble_packet(
            table_.get(), refused_.get(), piece, ticks_of(now),
            reinterpret_cast<rte_ipv6_hdr*>(current.network),
            reinterpret_cast<rte_ipv6_fragment_ext*>(current.transport_header));
    } else {
        toggle_protocol_in_key(current.network);
        whole = rte_ipv4_frag_reassemble_packet(table_.get(), refused_.get(), piece, ticks_of(now),
                                                reinterpret_cast<rte_ipv4_hdr*>(current.network));
    }
    bury(drop_reason::bad_fragment);
    if (whole == nullptr) {
        return {fate::kept};
    }
    current.buffer = whole;
    current.frames = static_cast<std::uint8_t>(whole->nb_segs);
    counters_.waiting.subtract(current.frames);
    held_ -= current.frames;
    if (!came_one_way(whole)) {
        return drop(drop_reason::wrong_interface);
    }
    whole->ol_flags &= ~RTE_MBUF_F_RX_L4_CKSUM_MASK;
    restore_header(whole, current.is_ipv6);
    const verdict result = gather(current);
    // Fragments inside fragments.
    return result.next == fate::reassemble ? drop(drop_reason::bad_fragment) : result;
}

// The oldest give way, or a trickle of lone fragments would shut out every other session's.
void reassembly::make_room(instant now) {
    for (instant::duration age = patience / 2; held_ >= most_fragments; age /= 2) {
        expire(now + patience - age + instant::duration(1));
    }
}

void reassembly::expire(instant now) {
    // The library stops early when its list of refused buffers is full.
    for (bool more = true; more;) {
        rte_ip_frag_table_del_expired_entries(table_.get(), refused_.get(), ticks_of(now));
        more = refused_->cnt > 0;
        bury(drop_reason::fragment_timeout);
    }
}

void reassembly::bury(drop_reason reason) {
    for (rte_mbuf* chain : std::span(refused_->row, std::exchange(refused_->cnt, 0))) {
        held_ -= chain->nb_segs;
        counters_.waiting.subtract(chain->nb_segs);
        counters_.dropped(reason).add(chain->nb_segs);
        rte_pktmbuf_free(chain);
    }
}

}  // namespace mcrelay::dataplane
