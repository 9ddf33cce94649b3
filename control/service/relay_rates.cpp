#include <algorithm>
#include <deque>

#include "common/error.hpp"
#include "control/service/relay.hpp"

// Rates come from reading every session's counts twice, a slice at a time. Workers do nothing for it, and
// other requests are served between the slices.
namespace mcrelay::control {
namespace {

constexpr std::size_t most_surveys = 4;
constexpr milliseconds between_looks_at_the_client{100};

struct reading {
    session_id id = 0;
    std::uint64_t packets = 0;
    byte_count bytes = 0;
    instant time;
};

class rate_survey {
public:
    rate_survey(dataplane_link& dataplane, const rate_query& query) : dataplane_(dataplane), query_(query) {}

    awaitable<void> run(rate_report& report) {
        report.before = co_await dataplane_.read_state();
        began_ = monotonic_clock::now();
        co_await read_all(&rate_survey::remember);
        boost::asio::steady_timer timer(co_await boost::asio::this_coro::executor);
        for (const auto end = began_ + query_.interval; monotonic_clock::now() < end;) {
            require_client();
            timer.expires_at(std::min(end, monotonic_clock::now() + between_looks_at_the_client));
            co_await timer.async_wait(boost::asio::use_awaitable);
        }
        report.after = co_await dataplane_.read_state();
        elapsed_ = report.elapsed = monotonic_clock::now() - began_;
        if (report.after.instance() != report.before.instance()) {
            fail(error_kind::unavailable, "the dataplane restarted during the interval");
        }
        co_await read_all(&rate_survey::compare);
        report.busy_sessions = busy_;
    }

    [[nodiscard]] const std::vector<session_rate>& busiest() const { return busiest_; }

private:
    void require_client() const {
        if (query_.is_cancelled()) {
            fail(error_kind::unavailable, "the request was cancelled");
        }
    }

    awaitable<void> read_all(void (rate_survey::*take)(const reading&)) {
        session_id after = 0;
        do {
            require_client();
            link::Request request;
            request.set_read_counts_after(after);
            const auto reply = co_await dataplane_.query(std::move(request));
            const auto& counts = reply.counts();
            const instant time(std::chrono::nanoseconds(counts.monotonic_ns()));
            for (int i = 0; i < std::min({counts.ids_size(), counts.packets_size(), counts.bytes_size()});
                 ++i) {
                (this->*take)({counts.ids(i), counts.packets(i), counts.bytes(i), time});
            }
            after = counts.more_after();
        } while (after != 0);
    }

    void remember(const reading& first) { first_.push_back(first); }

    // Both passes come in the order of ids.
    void compare(const reading& second) {
        while (!first_.empty() && first_.front().id < second.id) {
            first_.pop_front();
        }
        const bool was_read = !first_.empty() && first_.front().id == second.id;
        const auto first = was_read ? first_.front() : reading{.time = second.time - elapsed_};
        // A refund can take a count back.
        const auto per_second = [&](std::uint64_t before, std::uint64_t now) {
            return static_cast<double>(now - std::min(before, now)) /
                   std::chrono::duration<double>(second.time - first.time).count();
        };
        if (second.packets > first.packets || second.bytes > first.bytes) {
            ++busy_;
            rank({second.id, per_second(first.packets, second.packets),
                  per_second(first.bytes, second.bytes)});
        }
    }

    void rank(const session_rate& rate) {
        const auto key =
            query_.by_packets ? &session_rate::packets_per_second : &session_rate::bytes_per_second;
        busiest_.insert(std::ranges::upper_bound(busiest_, rate.*key, std::greater(), key), rate);
        busiest_.resize(std::min(busiest_.size(), query_.most));
    }

    dataplane_link& dataplane_;
    const rate_query& query_;
    instant began_;
    instant::duration elapsed_{};
    std::deque<reading> first_;
    std::vector<session_rate> busiest_;
    std::size_t busy_ = 0;
};

}  // namespace

awaitable<rate_report> relay::measure_rates(rate_query query) {
    if (surveys_ == most_surveys) {
        fail(error_kind::no_capacity, "at most {} clients can measure rates at once", most_surveys);
    }
    ++surveys_;
    const std::unique_ptr<std::size_t, void (*)(std::size_t*)> place(&surveys_,
                                                                     [](auto* count) { --*count; });
    rate_report report;
    rate_survey survey(dataplane_, query);
    co_await survey.run(report);
    report.sessions = book_.size();
    for (const auto& rate : survey.busiest()) {
        // One at a time, since a large group's report has all its members.
        std::vector<session_id> id(1, rate.id);
        for (auto& view : co_await views_of(std::move(id))) {
            view.media.clear();
            view.members.clear();
            report.busiest.emplace_back(std::move(view), rate);
        }
    }
    co_return report;
}

}  // namespace mcrelay::control
