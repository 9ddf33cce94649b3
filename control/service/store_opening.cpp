#include "control/service/store_opening.hpp"

#include "common/log.hpp"
#include "control/session/address_plan.hpp"
#include "control/store/records.hpp"

namespace mcrelay::control {
namespace {

using store::witness;

void restore_events(store::database& file, std::uint64_t last_sequence, session_book& book) {
    auto& log = book.events();
    const auto gaps = file.read_gaps();
    auto next_gap = gaps.begin();
    const auto go_on_after = [&](std::uint64_t sequence) {
        for (; next_gap != gaps.end() && next_gap->last_sequence <= sequence; ++next_gap) {
            if (next_gap->is_jump() && next_gap->after_sequence == log.last_sequence()) {
                log.jump_to(next_gap->last_sequence);
            }
        }
        log.go_on_after(sequence);
    };
    file.read_events_after(store::count_back(last_sequence, event_log::capacity, gaps),
                           [&](std::string_view record) {
                               auto event = store::decode_event(record);
                               book.note_known(event.subject.id);
                               go_on_after(event.sequence - 1);
                               log.restore(std::move(event));
                           });
    go_on_after(last_sequence);
}

void restore_sessions(store::database& file, const config& settings, session_book& book,
                      opened_store& opened) {
    const auto plan = address_plan::of(settings);
    const auto layout = std::exchange(opened.mark.layout, plan.to_text());
    const address_change change(layout.empty() ? plan : address_plan::from_text(layout), plan);
    const bool is_standby = opened.mark.role.node != 0 && !opened.mark.role.is_active;
    std::size_t stranded = 0;
    file.read_sessions([&](std::string_view record) {
        auto [current, usage] = store::decode_session(record);
        const bool is_stranded = !current.ending && !change.keeps(current);
        if (is_stranded || layout != opened.mark.layout) {
            opened.changed.push_back(current.id);
        }
        stranded += is_stranded ? 1 : 0;
        if (!is_stranded) {
            change.apply(current);
            book.restore(std::move(current), usage);
        } else if (is_standby) {
            // It is the other node's to end.
            book.note_known(current.id);
        } else {
            book.close(std::move(current), usage, end_reason::dataplane_lost);
        }
    });
    if (stranded > 0) {
        log::warning("gave up {} stored sessions, since their address or port is gone", stranded);
    }
    if (book.size() > 0) {
        log::info("restored {} sessions", book.size());
    }
}

}  // namespace

opened_store open_store(store::database& file, const witness& evidence, const config& settings,
                        session_book& book) {
    const auto by_the_clock = book.events().last_sequence();
    const auto found = file.read_bookmark();
    const auto verdict = evidence.judge(found);
    const auto earlier = evidence.earlier().value_or(witness::note{});
    opened_store opened{.mark = found.value_or(store::bookmark{}),
                        .awaits_recovery = verdict != witness::verdict::whole || earlier.awaits_recovery};
    auto& mark = opened.mark;
    restore_events(file, mark.last_sequence, book);

    // Readers may have seen numbers that the store has not, and those must never name anything else.
    if (verdict != witness::verdict::whole) {
        mark.origin = std::max({by_the_clock, mark.last_sequence + 1, earlier.last_sequence + 1});
        const bool is_lost = verdict == witness::verdict::behind;
        opened.jump = {is_lost ? store::gap_cause::lost : store::gap_cause::skipped,
                       std::exchange(mark.last_sequence, mark.origin), mark.origin,
                       static_cast<std::int64_t>(mark.written_unix_us / 1'000'000),
                       static_cast<std::int64_t>(by_the_clock / 1'000'000)};
        book.events().jump_to(mark.origin);
    }
    // A node that forgot its part in a pair would stand down, and its traffic would stop.
    if (verdict == witness::verdict::behind && evidence.earlier()) {
        mark.role = earlier.role;
    }
    if (verdict == witness::verdict::behind) {
        book.note_store_is_behind();
    }
    book.note_known(mark.role.last_followed);
    restore_sessions(file, settings, book, opened);
    return opened;
}

}  // namespace mcrelay::control
