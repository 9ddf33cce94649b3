#include "common/error.hpp"
#include "common/log.hpp"
#include "control/service/naming.hpp"
#include "control/service/relay.hpp"

// The relay's requests that change no session: looking at them, and running the node.
namespace mcrelay::control {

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

awaitable<session_page> relay::list(session_filter filter, session_id after, std::size_t most) {
    auto found = book_.search(filter, after, most);
    session_page page{.last = found.last};
    page.sessions = co_await views_of(std::move(found.ids));
    co_return page;
}

awaitable<reload_report> relay::reload() {
    try {
        const auto wanted = read_again(settings_);
        reload_report report{.dataplane = take_changes(dataplane_settings_, wanted, daemon_role::dataplane)};
        report.control = take_changes(settings_, wanted, daemon_role::control);
        book_.follow_settings();
        keeper_.follow_settings();
        log_changes(report.control);
        has_refused_reload_ = false;
        co_return report;
    } catch (const error& refusal) {
        log::error("the configuration was not reloaded: {}", refusal.what());
        has_refused_reload_ = true;
        throw;
    }
}

awaitable<relay_state> relay::drain(bool drains) {
    book_.set_draining(drains);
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
    now.has_refused_reload = has_refused_reload_;
    now.store_problem = keeper_.problem();
    now.events = book_.events().totals();
    now.uptime = duration_cast<milliseconds>(book_.now() - started_);
    co_return now;
}

}  // namespace mcrelay::control
