#include <algorithm>
#include <set>

#include <fmt/core.h>
#include <gtest/gtest.h>

#include "dataplane/limits/limit_watch.hpp"
#include "tests/unit/stories.hpp"

namespace mcrelay::dataplane {
namespace {

using limit_news = std::multiset<std::pair<event_type, limit_kind>>;

// What docs/concepts.md says of limits, one millisecond at a time.
struct limits_model {
    struct gauge {
        std::uint64_t used = 0;
        std::uint64_t most = unlimited;
        bool is_near = false;
        bool is_reached = false;
    };

    unsigned warn_percent = 0;
    std::array<gauge, all_limit_kinds.size()> gauges;
    limit_news news;
    std::optional<std::uint64_t> blocked_at;
    std::uint64_t quiet_since = 0;

    gauge& of(limit_kind kind) { return gauges[static_cast<std::size_t>(kind)]; }
    std::uint64_t now() { return of(limit_kind::time).used; }

    bool is_out_of_volume() {
        return of(limit_kind::volume).is_reached ||
               (of(volume_from(caller)).is_reached && of(volume_from(callee)).is_reached);
    }
    bool is_stopped() { return is_out_of_volume() || of(limit_kind::time).is_reached; }

    void mark(limit_kind kind, std::uint64_t wanted) {
        auto& [used, most, is_near, is_reached] = of(kind);
        if (most != unlimited && wanted * 100 >= most * warn_percent && !std::exchange(is_near, true)) {
            news.emplace(event_type::limit_near, kind);
        }
        if (wanted >= most && !std::exchange(is_reached, true)) {
            news.emplace(event_type::limit_reached, kind);
        }
        blocked_at = blocked_at || !is_stopped() ? blocked_at : now();
    }

    bool admit(side from, byte_count size) {
        const std::array kinds{volume_from(from), limit_kind::volume};
        if (of(kinds[0]).is_reached || of(kinds[1]).is_reached) {
            return false;
        }
        for (const auto kind : kinds) {
            if (of(kind).used + size > of(kind).most) {
                mark(kind, of(kind).used + size);
                return false;
            }
        }
        for (const auto kind : kinds) {
            mark(kind, of(kind).used += size);
        }
        quiet_since = now();
        return true;
    }

    void set(limit_kind kind, std::uint64_t most) {
        if (most > std::exchange(of(kind).most, most)) {
            of(kind).is_near = of(kind).is_reached = false;
        }
        if (blocked_at && !is_stopped()) {
            blocked_at.reset();
            quiet_since = now();
        }
        mark(kind, of(kind).used);
    }
};

// Drives a meter as a worker does, and its watch only when a notice or its own timer asks.
class limit_story {
public:
    explicit limit_story(dice opening)
        : model_{.warn_percent = opening.one_of({80U, 1U, 50U, 100U})},
          watch_(session_, model_.warn_percent),
          rules_{.idle_ms = opening.one_of<std::uint64_t>({unlimited, 200, 70}),
                 .grace_ms = opening.one_of<std::uint64_t>({100, unlimited, 0})} {
        tell(fmt::format("warn at {}%, idle {}, grace {}", model_.warn_percent, rules_.idle_ms,
                         rules_.grace_ms));
        watch_.start(now());
        ending_ = watch_.apply(rules_, now(), events_);
    }

    void play(dice step) {
        using self = limit_story;
        (this->*step.one_of({&self::send, &self::send, &self::send, &self::set_limit, &self::wait}))(step);
        compare();
    }

    [[nodiscard]] std::optional<end_reason> ending() const { return ending_; }

private:
    instant now() { return instant(std::chrono::hours(1) + milliseconds(model_.now())); }

    void send(dice& step) {
        const side from = step.one_of({caller, callee});
        const auto size = step.one_of<byte_count>({100, 0, 1, 99, 300});
        tell(fmt::format("side {} sends {}", +from, size));
        auto& meter = session_.meter;
        const bool is_late = now() >= meter.deadline.load();
        insist(is_late == model_.of(limit_kind::time).is_reached, "workers stop at the time limit");
        if (is_late) {
            return;
        }
        const auto [admitted, crossed] = step.one_in(2)
                                             ? meter.volume.admit_alone(from, size, model_.warn_percent)
                                             : meter.volume.admit(from, size, model_.warn_percent);
        insist(admitted == model_.admit(from, size), "a packet passes only if it fits every open limit");
        insist(crossed == !model_.news.empty(), "a worker gives notice exactly when there is news");
        meter.packets_from[from] += admitted ? 1 : 0;
        if (crossed) {
            ending_ = watch_.check(now(), events_);
        }
    }

    void set_limit(dice& step) {
        const auto kind = all_limit_kinds[step.below(all_limit_kinds.size())];
        const auto used = model_.of(kind).used / 100 * 100;
        const auto most =
            step.one_of<std::uint64_t>({used + 500, used + 200, used + 100, unlimited, used, 0});
        tell(fmt::format("limit {} becomes {}", static_cast<int>(kind), most));
        auto& limits = rules_.limits;
        *std::array{&limits.bytes, &limits.bytes_from[caller], &limits.bytes_from[callee],
                    &limits.time_ms}[static_cast<std::size_t>(kind)] = most;
        model_.set(kind, most);
        ending_ = watch_.apply(rules_, now(), events_);
    }

    void wait(dice& step) {
        const auto time = step.one_of({1, 10, 39, 100});
        tell(fmt::format("{} ms pass", time));
        for (int passed = 0; passed < time && !ending_; ++passed) {
            model_.mark(limit_kind::time, ++model_.of(limit_kind::time).used);
            if (watch_.next_check() <= now()) {
                ending_ = watch_.check(now(), events_);
            }
            compare();
        }
    }

    void compare() {
        limit_news news;
        for (const auto& event : std::exchange(events_, {})) {
            news.emplace(event.type, event.limit);
        }
        insist(news == std::exchange(model_.news, {}), "each limit is near and reached once, and on time");
        const auto bytes = watch_.usage(now()).bytes_from;
        insist(bytes[caller] == model_.of(volume_from(caller)).used &&
                   bytes[callee] == model_.of(volume_from(callee)).used,
               "usage is what was admitted");
        if (model_.blocked_at) {
            const auto reason = model_.is_out_of_volume() ? end_reason::volume_limit : end_reason::time_limit;
            const bool is_over = model_.now() - *model_.blocked_at >= rules_.grace_ms;
            insist(ending_ == (is_over ? std::optional(reason) : std::nullopt),
                   "a blocked session ends when its grace does");
            return;
        }
        const auto silence = model_.now() - model_.quiet_since;
        insist(!ending_ || (ending_ == end_reason::idle && silence >= rules_.idle_ms),
               "idleness is never early");
        insist(ending_ || silence <= rules_.idle_ms || silence - rules_.idle_ms <= rules_.idle_ms / 8,
               "idleness is at most an eighth late");
    }

    limits_model model_;
    metered_session session_;
    limit_watch watch_;
    session_rules rules_;
    std::vector<session_event> events_;
    std::optional<end_reason> ending_;
};

TEST(limit_properties, the_meter_and_its_watch_follow_the_model) {
    std::set<std::optional<end_reason>> endings;
    EXPECT_TRUE(holds_for_all_stories([&](std::span<dice> steps) {
        limit_story story(steps.empty() ? dice(0) : steps[0]);
        for (std::size_t index = 1; index < steps.size() && !story.ending(); ++index) {
            story.play(steps[index]);
        }
        endings.insert(story.ending());
    }));
    EXPECT_EQ(endings, (decltype(endings){std::nullopt, end_reason::volume_limit, end_reason::time_limit,
                                          end_reason::idle}));
}

}  // namespace
}  // namespace mcrelay::dataplane
