#include "common/drain_mark.hpp"
#include "common/error.hpp"
#include "common/link/codec.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/service/naming.hpp"
#include "control/service/relay.hpp"

// The relay's requests that change no session: looking at them, and running the node.
namespace mcrelay::control {
namespace {

constexpr std::size_t sessions_in_a_reading = 500;

}  // namespace

awaitable<std::vector<session_view>> relay::views_of(std::vector<session_id> ids) {
    const auto reports = co_await dataplane_.read(ids);
    std::vector<session_view> views;
    auto report = reports.begin();
    for (const auto id : ids) {
        const bool is_reported = report != reports.end() && report->id == id;
        if (is_reported) {
            book_.note_usage(id, report->usage);
        }
        if (const session* current = book_.find(id)) {
            views.push_back(
                book_.view_of(*current, is_reported ? *report : session_report{.usage = book_.usage_of(id)}));
        }
        report += is_reported ? 1 : 0;
    }
    co_return views;
}

awaitable<session_view> relay::show(session_ref ref) {
    check_reference(ref);
    std::vector<session_id> ids(1, book_.only(ref).id);
    auto views = co_await views_of(std::move(ids));
    if (views.empty()) {
        fail_unknown(ref);
    }
    co_return std::move(views.front());
}

awaitable<diagnosis> relay::diagnose(session_ref ref) {
    check_reference(ref);
    const session_id id = book_.only(ref).id;
    link::Request request;
    request.set_diagnose(id);
    const auto reply = co_await dataplane_.query(std::move(request));
    const session* current = book_.find(id);
    if (current == nullptr) {
        fail_unknown(ref);
    }
    const auto report = reply.reports().empty() ? session_report{.usage = book_.usage_of(id)}
                                                : link::decode(reply.reports(0));
    book_.note_usage(id, report.usage);
    co_return diagnosis{book_.view_of(*current, report), {reply.faults().begin(), reply.faults().end()}};
}

session_id relay::session_to_capture(const session_ref& ref) const {
    check_reference(ref);
    const session& current = book_.only(ref);
    if (current.hosted || kind_of(current) == session_kind::msrp_relay) {
        fail(error_kind::wrong_state,
             "the kernel ends the connections of call {}; use tcpdump on the host interface",
             quote(ref.call_id));
    }
    return current.id;
}

awaitable<link::Captured> relay::read_capture(link::Capture wanted) {
    link::Request request;
    *request.mutable_capture() = std::move(wanted);
    auto reply = co_await dataplane_.query(std::move(request));
    co_return std::move(*reply.mutable_captured());
}

awaitable<session_page> relay::list(session_filter filter, session_id after, std::size_t most) {
    auto found = book_.search(filter, after, most);
    session_page page{.last = found.last};
    page.sessions = co_await views_of(std::move(found.ids));
    co_return page;
}

// The store has a session's usage only as of its last change, and a backup has no ledger beside it.
awaitable<void> relay::store_usage() {
    for (auto page = book_.search({}, 0, sessions_in_a_reading); dataplane_.problem().empty();
         page = book_.search({}, *page.last, sessions_in_a_reading)) {
        for (const auto reports = co_await dataplane_.read(page.ids); const auto& report : reports) {
            if (book_.find(report.id) != nullptr) {
                book_.note_usage(report.id, report.usage);
                keeper_.note_change(report.id);
            }
        }
        co_await keeper_.flush();
        if (!page.last) {
            break;
        }
    }
}

awaitable<store::backup_part> relay::read_backup(std::uint64_t token) {
    if (token == 0) {
        co_await store_usage();
    }
    co_return co_await keeper_.read_backup(token);
}

awaitable<restart_preview> relay::preview_restart(address_plan next) {
    restart_preview preview{.sessions = book_.size()};
    if (const auto running = address_plan::of(settings_); running != next) {
        const address_change change(running, std::move(next));
        for (const auto id : book_.ids_after(0, book_.size())) {
            preview.ending_sessions += change.keeps(*book_.find(id)) ? 0 : 1;
        }
    }
    co_return preview;
}

// It reads the file itself, since only it knows what it was started with.
awaitable<std::optional<config_changes>> relay::reload_dataplane() {
    link::Request request;
    request.mutable_reload();
    try {
        const auto reply = co_await dataplane_.query(std::move(request));
        co_return config_changes{{reply.applied().begin(), reply.applied().end()},
                                 {reply.need_restart().begin(), reply.need_restart().end()}};
    } catch (const error& failure) {
        if (failure.kind() != error_kind::unavailable) {
            fail(failure.kind(), "the dataplane refuses: {}", failure.what());
        }
    }
    co_return std::nullopt;
}

awaitable<reload_report> relay::reload() {
    try {
        const auto wanted = read_again(settings_);
        reload_report report;
        report.dataplane = co_await reload_dataplane();
        report.restart = co_await preview_restart(address_plan::of(wanted));
        report.control = take_changes(settings_, wanted, daemon_role::control);
        book_.follow_settings();
        keeper_.follow_settings();
        log::start("mcrelayd", settings_.log_level, settings_.logs_json);
        log_changes(report.control);
        log_warnings(wanted);
        report.warnings = warnings_about(wanted);
        has_refused_reload_ = false;
        co_return report;
    } catch (const error& refusal) {
        log::error("the configuration was not reloaded: {}", refusal.what());
        has_refused_reload_ = true;
        throw;
    }
}

awaitable<relay_state> relay::drain(bool drains) {
    mark_draining(settings_.run_dir, drains);
    book_.set_draining(drains);
    co_return co_await state();
}

awaitable<relay_state> relay::set_active(bool is_active) {
    if (!role_) {
        fail(error_kind::wrong_state, "this node has no store.redis, so it is always active");
    }
    // No call has an empty Call-ID.
    const auto turn = co_await turns_.take(std::string());
    if (is_active) {
        co_await role_->promote();
    } else {
        co_await role_->demote();
    }
    co_return co_await state();
}

awaitable<relay_state> relay::state() {
    relay_state now;
    try {
        now.dataplane = co_await dataplane_.read_state();
    } catch (const error& failure) {
        now.problem = failure.what();
    }
    now.sessions = book_.counts();
    now.session_total = book_.size();
    now.claims = book_.claim_count();
    now.sessions_by_priority = book_.counts_by_priority();
    now.is_draining = book_.is_draining();
    now.is_standby = book_.is_standby();
    now.pair = role_ ? std::optional(role_->state()) : std::nullopt;
    now.has_refused_reload = has_refused_reload_;
    now.network_problem = dataplane_.network_problem();
    now.store_problem = keeper_.problem();
    now.losses = keeper_.losses();
    now.events = book_.events().totals();
    now.uptime = duration_cast<milliseconds>(book_.now() - started_);
    co_return now;
}

}  // namespace mcrelay::control
