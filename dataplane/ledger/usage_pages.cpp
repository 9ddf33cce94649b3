#include "dataplane/ledger/usage_pages.hpp"

#include "dataplane/usage.pb.h"

namespace mcrelay::dataplane {
namespace {

constexpr std::size_t records_on_a_page = 512;
constexpr std::size_t numbers_of_a_session = 6;
// The top byte of a page's number says which kind of record it has.
constexpr unsigned kind_shift = 24;
enum page_kind : std::uint8_t { of_sessions, of_splices, of_latches, of_members, no_more_kinds };

void add_to_page(const metered_session& record, usage::Page& page) {
    const auto [bytes, marks] = record.meter.volume.glance();
    const auto& packets = record.meter.packets_from;
    const std::array<std::uint64_t, numbers_of_a_session> numbers{
        record.id, bytes[caller], bytes[callee], packets[caller], packets[callee], marks.reached};
    if (packets[caller] + packets[callee] + marks.reached > 0) {
        page.mutable_sessions()->Add(numbers.begin(), numbers.end());
    }
}

template <typename Message>
Message& named_after(const auto& record, Message* entry) {
    entry->set_session(record.id);
    entry->set_number(record.number);
    return *entry;
}

void add_to_page(const kept_parts<splice_connection>::record& record, usage::Page& page) {
    if (!record.is_retired && record.value.port_of(caller) != 0) {
        auto& entry = named_after(record, page.add_splices());
        entry.set_caller_port(record.value.port_of(caller));
        entry.set_callee_port(record.value.port_of(callee));
    }
}

void add_to_page(const kept_parts<kept_latch>::record& record, usage::Page& page) {
    auto& entry = named_after(record, page.add_latches());
    entry.set_found_address(record.value.found.address.to_bytes());
    entry.set_found_port(record.value.found.port);
    entry.set_signalled_address(record.value.signalled.to_bytes());
    entry.set_epoch(record.value.epoch);
}

void add_to_page(const kept_parts<msrp::member_account>::record& record, usage::Page& page) {
    const auto& account = record.value;
    auto& entry = named_after(record, page.add_members());
    entry.set_sent_bytes(account.usage.sent_bytes);
    entry.set_sent_messages(account.usage.sent_messages);
    entry.set_received_bytes(account.usage.received_bytes);
    entry.set_received_messages(account.usage.received_messages);
    entry.set_undelivered_messages(account.usage.undelivered_messages);
    entry.set_admission(account.admission);
    if (account.drop) {
        entry.set_drop(static_cast<std::uint32_t>(*account.drop));
    }
    entry.set_has_connected(account.has_connected);
    entry.set_was_ready(account.was_ready);
}

template <typename Record>
bool fill_page(std::span<const Record> slots, std::size_t position, usage::Page& page) {
    const auto first = std::min(position * records_on_a_page, slots.size());
    for (const auto& record : slots.subspan(first, std::min(records_on_a_page, slots.size() - first))) {
        if (record.id != 0) {
            add_to_page(record, page);
        }
    }
    return first < slots.size();
}

void require_sound(bool holds) {
    if (!holds) {
        fail(error_kind::invalid_input, "a page of usage is damaged");
    }
}

ip_address address_on_page(const std::string& bytes) {
    const auto address = ip_address::from_bytes(bytes);
    require_sound(address.has_value());
    return *address;
}

void take_in(const usage::Splice& entry, splice_connection& connection) {
    connection.expect_midstream(
        {static_cast<std::uint16_t>(entry.caller_port()), static_cast<std::uint16_t>(entry.callee_port())});
}

void take_in(const usage::Latch& entry, kept_latch& latch) {
    latch = {{address_on_page(entry.found_address()), static_cast<std::uint16_t>(entry.found_port())},
             address_on_page(entry.signalled_address()),
             entry.epoch()};
}

void take_in(const usage::Member& entry, msrp::member_account& account) {
    require_sound(entry.drop() <= static_cast<std::uint32_t>(member_drop::leg_ended));
    account = {
        .usage = {entry.sent_bytes(), entry.sent_messages(), entry.received_bytes(),
                  entry.received_messages(), entry.undelivered_messages()},
        .admission = entry.admission(),
        .drop = entry.has_drop() ? std::optional(static_cast<member_drop>(entry.drop())) : std::nullopt,
        .has_joined = true,
        .has_connected = entry.has_connected(),
        .was_ready = entry.was_ready(),
    };
}

// `wants_part` hears a part's session, and whether the ledger has that part.
void take_in_page(ledger& target, std::string_view bytes, bool takes_marks,
                  const std::function<metered_session*(session_id)>& record_of,
                  const std::function<bool(session_id, bool)>& wants_part) {
    usage::Page page;
    require_sound(page.ParseFromArray(bytes.data(), static_cast<int>(bytes.size())) &&
                  page.sessions_size() % numbers_of_a_session == 0);
    for (std::span rest(page.sessions().data(), page.sessions_size()); !rest.empty();
         rest = rest.subspan(numbers_of_a_session)) {
        require_sound(rest[0] != 0);
        if (auto* record = record_of(rest[0])) {
            record->meter.catch_up({.bytes_from = {rest[1], rest[2]},
                                    .packets_from = {rest[3], rest[4]},
                                    .reached = static_cast<limit_set>(takes_marks ? rest[5] : 0)});
        }
    }
    const auto take_parts = [&](const auto& entries, auto& parts) {
        for (const auto& entry : entries) {
            require_sound(entry.session() != 0);
            if (wants_part(entry.session(), parts.find(entry.session(), entry.number()) != nullptr)) {
                take_in(entry, parts.find_or_add(entry.session(), entry.number()));
            }
        }
    };
    take_parts(page.splices(), target.splices);
    take_parts(page.latches(), target.latches);
    take_parts(page.members(), target.members);
}

}  // namespace

std::optional<usage_page> read_usage_page(const ledger& source, std::uint32_t number) {
    std::uint32_t position = number % (1U << kind_shift);
    for (std::uint32_t kind = number >> kind_shift; kind < no_more_kinds; ++kind, position = 0) {
        usage::Page page;
        if (kind == of_sessions  ? fill_page(source.slots(), position, page)
            : kind == of_splices ? fill_page(source.splices.slots(), position, page)
            : kind == of_latches ? fill_page(source.latches.slots(), position, page)
                                 : fill_page(source.members.slots(), position, page)) {
            return usage_page{kind << kind_shift | position, page.SerializeAsString()};
        }
    }
    return std::nullopt;
}

void fill_from_usage_page(ledger& target, std::string_view bytes) {
    take_in_page(
        target, bytes, /*takes_marks=*/true,
        [&](session_id id) {
            return target.find_unclaimed(id) == nullptr ? &target.add_unclaimed(id) : nullptr;
        },
        [](session_id /*any*/, bool is_present) { return !is_present; });
}

// A page may be older than the limit that was raised since.
void follow_usage_page(ledger& target, std::string_view bytes,
                       const std::function<metered_session*(session_id)>& record_of,
                       const std::function<bool(session_id)>& wants_part) {
    take_in_page(target, bytes, /*takes_marks=*/false, record_of,
                 [&](session_id id, bool /*is_present*/) { return wants_part(id); });
}

}  // namespace mcrelay::dataplane
