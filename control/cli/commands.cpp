#include "control/cli/commands.hpp"

#include <cstdlib>
#include <functional>
#include <limits>
#include <map>
#include <thread>
#include <utility>

#include <nlohmann/json.hpp>

#include "common/error.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "control/cli/backup_file.hpp"
#include "control/cli/client.hpp"
#include "control/cli/command_table.hpp"
#include "control/cli/doctor/doctor.hpp"
#include "control/cli/json.hpp"
#include "control/cli/live_commands.hpp"
#include "control/cli/node_text.hpp"
#include "control/cli/requests.hpp"
#include "control/cli/session_text.hpp"
#include "control/cli/streams.hpp"
#include "control/cli/usage_text.hpp"

namespace mcrelay::cli {
namespace {

std::string choose_socket(const arguments& given) {
    if (const auto option = given.value("--socket")) {
        if (option->empty()) {
            throw usage_error("--socket needs a path");
        }
        return *option;
    }
    const char* variable = std::getenv("MCRELAY_SOCKET");
    return variable != nullptr && *variable != '\0' ? variable : std::string(default_socket);
}

std::string deleted_text(const v1::DeleteSessionReply& reply) {
    auto sessions = session_table();
    for (const auto& session : reply.sessions()) {
        add_session_row(sessions, session);
    }
    return sessions.take_text();
}

doctor::session_count ask_about_restart(const config& settings) {
    v1::PreviewRestartRequest request;
    for (const auto& interface : settings.interfaces) {
        for (const auto& prefix : interface.addresses) {
            request.add_addresses(prefix.address.to_string());
        }
    }
    for (const auto& address : settings.msrp.addresses) {
        request.add_msrp_addresses(address.to_string());
    }
    request.set_first_port(settings.media.first_port);
    request.set_last_port(settings.media.last_port);
    request.set_msrp_port(settings.msrp.port);
    const auto reply = client(settings.control_socket()).call(request);
    return {reply.sessions(), reply.ending_sessions()};
}

void report_notices(const google::protobuf::RepeatedPtrField<std::string>& notices) {
    for (const auto& notice : notices) {
        report("note: " + notice);
    }
}

v1::Status wait_until_empty(client& relay, v1::Status status, instant deadline) {
    constexpr milliseconds between_looks{200};
    for (std::uint64_t told = 0; status.sessions() != 0; status = relay.call(v1::GetStatusRequest())) {
        if (!status.draining()) {
            fail(error_kind::wrong_state, "the drain was cancelled; sessions that remain: {}",
                 status.sessions());
        }
        if (monotonic_clock::now() >= deadline) {
            fail(error_kind::unavailable, "timed out, and still draining; sessions that remain: {}",
                 status.sessions());
        }
        if (std::exchange(told, status.sessions()) != status.sessions()) {
            tell_terminal(fmt::format("sessions that remain: {}", told));
        }
        std::this_thread::sleep_until(std::min(deadline, monotonic_clock::now() + between_looks));
    }
    return status;
}

// Each command builds its request before it connects, so a usage error needs no daemon.
class runner {
public:
    explicit runner(const arguments& given)
        : given_(given), socket_(choose_socket(given)), json_(given.flag("--json").value_or(false)) {}

    void status() const {
        const auto reply = call(v1::GetStatusRequest());
        if (!reply.ready()) {
            fail(error_kind::unavailable, "not ready: {}", reply.problem());
        }
        print(reply, status_text);
    }

    void offer() const { negotiate(offer_request(given_)); }
    void answer() const { negotiate(answer_request(given_)); }
    void add_member() const { negotiate(add_member_request(given_)); }
    void remove_member() const { print(call(remove_member_request(given_)), session_text); }
    void pre_establish() const { negotiate(pre_establish_request(given_)); }
    void attach() const { print(call(attach_request(given_)), std::mem_fn(&v1::NegotiationReply::body)); }
    void rollback() const { print(call(session_request<v1::RollbackRequest>(given_)), session_text); }
    void limit() const { print(call(limits_request(given_)), session_text); }
    void priority() const { print(call(priority_request(given_)), session_text); }
    void block() const { print(call(gate_request(given_, /*closed=*/true)), session_text); }
    void unblock() const { print(call(gate_request(given_, /*closed=*/false)), session_text); }
    void show() const { print(call(session_request<v1::GetSessionRequest>(given_)), session_text); }
    void stats() const { print(call(v1::GetStatsRequest()), stats_text); }
    void top() const { run_top(given_, socket_, json_); }
    void promote() const { print(call(v1::PromoteRequest()), status_text); }
    void demote() const { print(call(v1::DemoteRequest()), status_text); }
    void capture() const { run_capture(given_, socket_, json_); }

    void end() const {
        const auto reply = call(session_request<v1::DeleteSessionRequest>(given_));
        print(reply, deleted_text);
        if (std::ranges::any_of(reply.sessions(), &v1::Session::usage_pending)) {
            report("note: the dataplane is away, so the usage record follows when it is back");
        }
    }

    void backup() const {
        const auto path = given_.value("FILE").value_or("");
        if (path.empty() || path == "-") {
            throw usage_error("backup needs the name of a file");
        }
        client relay(socket_);
        const auto size = write_backup(relay, path);
        write_output(json_ ? nlohmann::json{{"file", printable(path)}, {"bytes", size}}.dump(2) + '\n'
                           : fmt::format("wrote {} to {}\n", format_bytes(size), printable(path)));
    }

    void drain() const {
        v1::DrainRequest request;
        request.set_cancel(given_.flag("--cancel").value_or(false));
        const bool waits = given_.flag("--wait").value_or(false);
        const auto timeout = given_.quantity("--timeout", parse_time_ms);
        if (waits ? request.cancel() : timeout.has_value()) {
            throw usage_error(waits ? "--wait cannot go with --cancel" : "--timeout needs --wait");
        }
        const auto deadline = after(monotonic_clock::now(), timeout.value_or(unlimited));
        client relay(socket_);
        const auto status = relay.call(request);
        print(waits ? wait_until_empty(relay, status, deadline) : status, status_text);
    }

    void examine_host() const {
        const auto found = doctor::examine(given_.value("--config").value_or("/etc/mcrelay/mcrelay.toml"),
                                           json_, ask_about_restart);
        write_output(found.text);
        if (found.problems != 0) {
            fail(error_kind::wrong_state, "problems that would stop the relay: {}", found.problems);
        }
    }

    void reload() const { print_with_notices(call(v1::ReloadRequest()), reload_text); }

    void usage() const {
        auto request = usage_request(given_);
        const bool csv = given_.flag("--csv").value_or(false);
        if (csv && json_) {
            throw usage_error("--csv cannot go with --json");
        }
        client relay(socket_);
        auto rows = usage_table();
        auto lines = csv ? csv_heading() : "";
        do {
            const auto page = relay.call(request);
            report_notices(page.notices());
            for (const auto& record : page.records()) {
                if (csv || json_) {
                    lines += csv ? csv_row(record) : to_json(record, json_layout::one_line) + '\n';
                } else {
                    add_usage_row(rows, record);
                }
            }
            write_output(csv || json_ ? std::exchange(lines, {}) : rows.take_text());
            request.set_page_token(page.next_page_token());
        } while (!request.page_token().empty());
    }

    void detach() const {
        v1::DetachRequest request;
        *request.mutable_leg() = existing_session(given_);
        print(call(request), session_text);
    }

    // After a failure the JSON array stays open, so that part of the list cannot pass for all of it.
    void list() const {
        auto request = list_request(given_);
        client relay(socket_);
        auto rows = session_table();
        bool first = true;
        do {
            const auto page = relay.call(request);
            std::string elements;
            for (const auto& session : page.sessions()) {
                if (json_) {
                    elements += std::exchange(first, false) ? "[\n" : ",\n";
                    elements += to_json(session, json_layout::one_line);
                } else {
                    add_session_row(rows, session);
                }
            }
            write_output(json_ ? elements : rows.take_text());
            request.set_page_token(page.next_page_token());
        } while (!request.page_token().empty());
        if (json_) {
            write_output(first ? "[]\n" : "\n]\n");
        }
    }

    void events() const {
        constexpr auto endless = std::numeric_limits<std::uint64_t>::max();
        const auto request = events_request(given_);
        auto remaining = given_.number("--count", 1, endless).value_or(endless);
        client(socket_).watch(
            request, [] { tell_terminal("watching events"); },
            [&](const v1::Event& event) {
                write_output(json_ ? to_json(event, json_layout::one_line) + '\n' : event_line(event));
                return --remaining != 0;
            });
    }

private:
    template <typename Request>
    auto call(const Request& request) const -> decltype(std::declval<client>().call(request)) {
        return client(socket_).call(request);
    }

    template <typename Reply, typename TextOf>
    void print(const Reply& reply, TextOf text_of) const {
        write_output(json_ ? to_json(reply, json_layout::indented) + '\n' : text_of(reply));
    }

    template <typename Reply, typename TextOf>
    void print_with_notices(const Reply& reply, TextOf text_of) const {
        print(reply, text_of);
        report_notices(reply.notices());
    }

    template <typename Request>
    void negotiate(Request request) const {
        request.set_body(read_body(given_.value("FILE").value_or("-")));
        print_with_notices(call(request), std::mem_fn(&v1::NegotiationReply::body));
    }

    const arguments& given_;
    std::string socket_;
    bool json_;
};

}  // namespace

void run_command(const arguments& given) {
    static const std::map<std::string_view, void (runner::*)() const> commands{
        {"status", &runner::status},
        {"offer", &runner::offer},
        {"answer", &runner::answer},
        {"rollback", &runner::rollback},
        {"limit", &runner::limit},
        {"block", &runner::block},
        {"unblock", &runner::unblock},
        {"show", &runner::show},
        {"list", &runner::list},
        {"delete", &runner::end},
        {"stats", &runner::stats},
        {"events", &runner::events},
        {"add-member", &runner::add_member},
        {"remove-member", &runner::remove_member},
        {"pre-establish", &runner::pre_establish},
        {"attach", &runner::attach},
        {"detach", &runner::detach},
        {"priority", &runner::priority},
        {"drain", &runner::drain},
        {"promote", &runner::promote},
        {"demote", &runner::demote},
        {"doctor", &runner::examine_host},
        {"reload", &runner::reload},
        {"backup", &runner::backup},
        {"usage", &runner::usage},
        {"top", &runner::top},
        {"capture", &runner::capture},
    };
    std::invoke(commands.at(given.command), runner(given));
}

}  // namespace mcrelay::cli
