#pragma once

#include <vector>

#include <boost/asio/io_context.hpp>

#include "control/body/message.hpp"
#include "control/service/call_turns.hpp"
#include "control/service/dataplane_link.hpp"
#include "control/service/ended_branches.hpp"
#include "control/service/results.hpp"
#include "control/service/session_keeper.hpp"
#include "control/standby/node_role.hpp"

namespace mcrelay::control {

// What the relay can be asked, for every API in front of it. Each request changes a draft, has the
// dataplane carry out the draft's rules, and only then commits it, so a request that fails changes
// nothing. Its reply waits for the store. It all runs on the loop's one thread.
class relay {
public:
    // A reload changes the settings, on the loop.
    relay(boost::asio::io_context& loop, config& settings);

    awaitable<negotiation_reply> offer(offer_request request);
    awaitable<negotiation_reply> answer(answer_request request);
    awaitable<session_view> roll_back(session_ref ref);
    awaitable<session_view> set_terms(session_ref ref, limit_changes changes,
                                      std::optional<priority_class> level);

    awaitable<session_view> set_gates(session_ref ref, per_side<std::optional<bool>> closed);
    awaitable<std::vector<session_view>> remove(session_ref ref);

    awaitable<negotiation_reply> add_member(member_request request);
    awaitable<session_view> remove_member(session_ref ref, std::string name);
    awaitable<negotiation_reply> pre_establish(negotiation_request request);
    awaitable<negotiation_reply> attach(attach_request request);
    awaitable<session_view> detach(session_ref ref);

    awaitable<session_view> show(session_ref ref);
    awaitable<diagnosis> diagnose(session_ref ref);
    awaitable<session_page> list(session_filter filter, session_id after, std::size_t most);
    awaitable<usage_page> read_usage(usage_query query) { return keeper_.read_usage(query); }
    // A token of 0 begins a backup.
    awaitable<store::backup_part> read_backup(std::uint64_t token);
    // The sessions that would end if both daemons restarted with these addresses and ports.
    awaitable<restart_preview> preview_restart(address_plan next);
    awaitable<relay_state> state();
    // Refuses new sessions, or takes them again.
    awaitable<relay_state> drain(bool drains);
    // Promotes or demotes the node.
    awaitable<relay_state> set_active(bool is_active);
    awaitable<reload_report> reload();
    awaitable<rate_report> measure_rates(rate_query query);

    // Throws unless there is such a session, and its packets can pass the workers.
    [[nodiscard]] session_id session_to_capture(const session_ref& ref) const;
    [[nodiscard]] bool is_live(session_id id) const { return book_.find(id) != nullptr; }
    awaitable<link::Captured> read_capture(link::Capture wanted);

    [[nodiscard]] bool is_ready() const {
        return dataplane_.problem().empty() && dataplane_.network_problem().empty() &&
               keeper_.problem().empty();
    }
    event_log& events() { return book_.events(); }

private:
    awaitable<void> run_timers();
    awaitable<std::optional<config_changes>> reload_dataplane();
    awaitable<std::optional<interface_index>> route_to(std::optional<ip_address> address);
    awaitable<std::string> fingerprint_if(bool is_needed);
    // An empty name is the caller's. `creates` is the kind of session to start if there is none.
    awaitable<negotiation_reply> admit(const negotiation_request& request, const body::message& message,
                                       std::string name, std::optional<hosting_kind> creates);
    [[nodiscard]] const session& pre_established(const session_ref& ref) const;
    // What a delete or a rollback leaves of the session. Empty if the session must end.
    std::optional<draft> rest_of(const session& current, const session_ref& ref,
                                 bool (*outlives)(draft&, const session_ref&));
    awaitable<void> preempt_for(draft& change);
    awaitable<void> end(session_id id);
    awaitable<session_view> carry_out(draft& change);
    awaitable<session_view> carry_out_removal(draft& change);
    awaitable<session_view> commit(draft& change, session_report report);
    awaitable<void> store_usage();
    awaitable<std::vector<session_view>> views_of(std::vector<session_id> ids);

    config& settings_;
    std::size_t surveys_ = 0;
    bool has_refused_reload_ = false;
    instant started_;
    session_book book_;
    session_keeper keeper_;
    dataplane_link dataplane_;
    call_turns turns_;
    ended_branches ended_branches_;
    std::optional<standby::node_role> role_;
};

}  // namespace mcrelay::control
