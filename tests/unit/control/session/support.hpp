#pragma once

#include <cstdint>
#include <optional>
#include <random>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <gtest/gtest.h>

#include "common/error.hpp"
#include "control/session/session_book.hpp"

namespace mcrelay::control {

using body::key_edit;
using body::media_kind;
using body::media_line;
using namespace std::chrono_literals;

inline ip_address ip(std::string_view text) {
    return ip_address::parse(text).value();
}

inline const auto relay_v4 = ip("192.0.2.1"), relay_v6 = ip("2001:db8::1"), on_hold = ip("0.0.0.0");
inline const auto alice = ip("10.0.0.1"), bob = ip("10.0.0.2"), carol = ip("10.0.0.3");
inline const session_ref invite{"call", "a"}, a_to_b{"call", "a", "b"}, b_to_a{"call", "b", "a"};

inline ip_address host(std::uint32_t number) {
    const std::uint32_t bytes = __builtin_bswap32(0x0a10'0000 + number);
    return ip_address::from_v4(&bytes);
}

inline media_line tunnel_line(ip_address address, std::uint16_t port) {
    return {.kind = media_kind::tunnel, .address = address, .port = port};
}

inline media_line msrp_line(ip_address address, std::uint16_t port, body::tcp_setup setup = {}) {
    return {.kind = media_kind::msrp,
            .address = address,
            .port = port,
            .cema = true,
            .setup = setup,
            .path = "msrp://party/1;tcp"};
}

inline body::description sdp(std::vector<media_line> lines, std::optional<std::uint32_t> key = {}) {
    return {.has_sdp = true, .media = std::move(lines), .gre_key = key};
}

inline body::description tunnel(ip_address address, std::uint16_t port,
                                std::optional<std::uint32_t> key = {}) {
    return sdp({tunnel_line(address, port)}, key);
}

inline std::uint16_t port_in(const negotiation_result& result, std::size_t position = 0) {
    return result.edits.media.at(position).value().port;
}

inline std::optional<ip_address> address_in(const negotiation_result& result, std::size_t position = 0) {
    return result.edits.media.at(position).value().address;
}

inline config relay_config(std::uint16_t ports = 1000) {
    return {
        .dataplane = {.max_sessions = 1000},
        .interfaces = {{.name = "access", .addresses = {{relay_v4, 24}, {relay_v6, 64}}},
                       {.name = "core",
                        .addresses = {{ip("198.51.100.1"), 24}},
                        .advertised_addresses = {ip("203.0.113.1")}}},
        .media = {.first_port = 10'000, .last_port = static_cast<std::uint16_t>(9999 + ports)},
    };
}

// Drives a session_book as the service does, without bodies or a dataplane.
class test_relay {
    // First, because the book reads the clocks as it starts.
    instant now_;

public:
    explicit test_relay(config chosen = relay_config(), unsigned seed = 1, instant start = instant(1h))
        : now_(start),
          settings(std::move(chosen)),
          book(settings, {[this] { return now_; }, [this] { return wall_time(now_ - instant(1h)); },
                          std::mt19937(seed)}) {}

    negotiation_result offer(const session_ref& ref, const body::description& contents,
                             offer_request request = {}, routed_interfaces routed = {}) {
        request.ref = ref;
        auto change = book.draft_for_offer(ref);
        auto result = apply_offer(change, request, contents, routed, now_);
        book.commit(std::move(change));
        return result;
    }

    negotiation_result answer(const session_ref& ref, const body::description& contents,
                              answer_request request = {}) {
        request.ref = ref;
        auto change = book.draft_for_answer(ref);
        auto result = apply_answer(change, request, contents);
        book.commit(std::move(change));
        return result;
    }

    // Both return the answer that the offerer gets.
    negotiation_result exchange(const session_ref& ref, const body::description& offered,
                                const body::description& answered) {
        offer(ref, offered);
        return answer(ref, answered);
    }

    negotiation_result connect(const body::description& offered, const body::description& answered,
                               offer_request request = {}, const std::string& call_id = "call") {
        offer({call_id, "a"}, offered, std::move(request));
        return answer({call_id, "a", "b"}, answered, {.is_final = true});
    }

    void roll_back(const session_ref& ref) {
        const session& current = book.only(ref);
        if (!current.is_answered()) {
            book.end(current.id, end_reason::refused);
            return;
        }
        auto change = book.draft_of(current);
        control::roll_back(change.next, ref);
        book.commit(std::move(change));
    }

    void remove(const session_ref& ref) {
        for (const session* current : book.matching(ref)) {
            if (!names_only_a_fork(*current, ref)) {
                book.end(current->id, end_reason::deleted);
                continue;
            }
            auto change = book.draft_of(*current);
            remove_fork(change.next, ref);
            book.commit(std::move(change));
        }
    }

    void wait(milliseconds time, bool busy = false) {
        now_ += time;
        book.run_timers([busy](const std::string& /*call_id*/) { return busy; });
    }

    [[nodiscard]] session_rules rules(const session_ref& ref = invite) const {
        return book.rules_for(book.only(ref));
    }
    [[nodiscard]] flow_rules flow(const session_ref& ref = invite) const { return rules(ref).flows.at(0); }
    [[nodiscard]] leg_rules leg(side party) const { return flow().legs[party]; }

    // The request must fail, and leave no trace.
    template <typename Request>
    void expect_refusal(error_kind kind, std::string_view words, Request request) {
        const auto before = snapshot();
        try {
            request();
            ADD_FAILURE() << "accepted instead of: " << words;
        } catch (const error& refusal) {
            EXPECT_EQ(refusal.kind(), kind) << refusal.what();
            EXPECT_NE(std::string_view(refusal.what()).find(words), std::string_view::npos) << refusal.what();
        }
        EXPECT_TRUE(snapshot() == before) << words;
    }

    struct state {
        std::vector<session_rules> rules;
        std::vector<std::vector<claim>> claims;
        std::size_t claim_count = 0;
        session_counts counts{};

        bool operator==(const state&) const = default;
    };

    [[nodiscard]] state snapshot() const {
        state all{.claim_count = book.claim_count(), .counts = book.counts()};
        for (const auto id : book.ids_after(0, book.size())) {
            all.rules.push_back(book.rules_for(*book.find(id)));
            all.claims.push_back(claims_of(*book.find(id), book.locals()));
        }
        return all;
    }

    const config settings;
    session_book book;
};

}  // namespace mcrelay::control
