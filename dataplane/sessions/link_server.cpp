#include "dataplane/sessions/link_server.hpp"

#include <deque>
#include <random>

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/steady_timer.hpp>

#include "common/config_changes.hpp"
#include "common/daemon.hpp"
#include "common/error.hpp"
#include "common/link/channel.hpp"
#include "common/link/codec.hpp"
#include "common/log.hpp"
#include "common/supervisor.hpp"
#include "common/text.hpp"
#include "dataplane/diagnosis/capture_reader.hpp"
#include "dataplane/diagnosis/leg_faults.hpp"
#include "dataplane/msrp/tcp_server.hpp"
#include "dataplane/port/announcer.hpp"
#include "dataplane/port/network_keeper.hpp"
#include "dataplane/sessions/page_exchange.hpp"
#include "dataplane/sessions/session_copies.hpp"

namespace mcrelay::dataplane {
namespace {

namespace asio = boost::asio;
using std::chrono::microseconds;

// Workers cannot wake this thread without a system call, so it looks.
constexpr microseconds between_polls{2000};
constexpr microseconds between_polls_at_rest{10000};
constexpr microseconds between_polls_in_grace{50};
constexpr milliseconds between_failed_accepts{100};
constexpr std::size_t most_repeating_events = 65'536;

class link_server {
public:
    link_server(asio::io_context& loop, const config& settings, const control_plane& parts)
        : settings_(settings),
          parts_(parts),
          faults_(parts.shared),
          capture_(parts.shared),
          pages_(parts.kept, parts.sessions, parts.shared),
          announcer_(parts.shared.interfaces),
          network_(parts.shared.interfaces, settings),
          message_server_(loop, settings, parts.messages),
          listener_(loop, asio::local::stream_protocol::endpoint(settings.dataplane_socket())),
          accept_pause_(loop),
          timer_(loop) {
        accept();
        poll();
    }

private:
    void accept() {
        listener_.async_accept([this](auto failure, link::channel::socket socket) {
            if (failure) {
                accept_later(failure.message());
                return;
            }
            cannot_accept_ = false;
            if (peer_) {
                log::warning("refused a second mcrelayd");
            } else {
                peer_ = std::make_shared<link::channel>(std::move(socket));
                peer_->start([this](std::string_view bytes) { receive(bytes); },
                             [this](const std::string& cause) {
                                 log::warning("lost mcrelayd ({}); sessions and their limits go on", cause);
                                 greeted_ = false;
                                 peer_.reset();
                             });
            }
            accept();
        });
    }

    // Without a free descriptor the connection stays queued, and trying again at once would spin.
    void accept_later(const std::string& cause) {
        if (!std::exchange(cannot_accept_, true)) {
            log::warning("cannot accept mcrelayd's connection: {}; check the limit on open files", cause);
        }
        accept_pause_.expires_after(between_failed_accepts);
        accept_pause_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                accept();
            }
        });
    }

    void poll() {
        const auto now = monotonic_clock::now();
        bool more = false;
        try {
            more = parts_.sessions.poll(now);
            watch_network(now);
        } catch (const error& failure) {
            log::error("{}", failure.what());
        }
        parts_.reporter.sample(now);
        faults_.collect_samples();
        capture_.expire(now);
        announcer_.hear(parts_.shared.host.take_announced_term(), now);
        announcer_.poll(now);
        more = parts_.saved.poll(now) || more;
        send_events();
        if (more || parts_.grace.is_pending()) {
            poll_in(more ? microseconds(0) : between_polls_in_grace);
        } else {
            poll_in(parts_.reporter.are_workers_at_rest() ? between_polls_at_rest : between_polls);
        }
    }

    void watch_network(instant now) {
        network_.poll(now, parts_.hops.kernel_changes());
        report_problem();
        for (auto& event : parts_.reporter.watch_links(now)) {
            if (event.type() == static_cast<std::uint32_t>(event_type::link_up)) {
                announcer_.hurry(now);
            }
            send_event(std::move(event));
        }
    }

    void report_problem() {
        if (greeted_ && reported_problem_ != network_.problem()) {
            reported_problem_ = network_.problem();
            link::FromDataplane message;
            message.set_network_problem(printable(reported_problem_));
            peer_->send(message);
        }
    }

    void poll_in(microseconds delay) {
        timer_.expires_after(delay);
        timer_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                poll();
            }
        });
    }

    void receive(std::string_view bytes) {
        link::Request request;
        link::parse(bytes, request);
        link::FromDataplane answer;
        auto& reply = *answer.mutable_reply();
        reply.set_id(request.id());
        if (request.has_acknowledge()) {
            acknowledge(request.acknowledge());
            return;
        }
        if (request.has_expect()) {
            parts_.messages.legs().expect(request.expect(), monotonic_clock::now());
            return;
        }
        const auto sessions_before = parts_.sessions.live().size();
        try {
            carry_out(request, reply);
        } catch (const error& refusal) {
            reply.mutable_failure()->set_kind(static_cast<std::uint32_t>(refusal.kind()));
            reply.mutable_failure()->set_message(refusal.what());
        }
        // If the session has ended, its last event must come first.
        const bool about_an_ended_session =
            request.has_remove() || request.has_sweep() || request.stand_by() || reply.has_failure() ||
            (!request.has_put() && parts_.sessions.live().size() < sessions_before);
        if (about_an_ended_session) {
            reply_after_grace(std::move(answer));
            return;
        }
        peer_->send(answer);
        if (request.has_hello()) {
            for (const auto& event : unacknowledged_) {
                peer_->send(event);
            }
        }
        send_events();
    }

    void carry_out(const link::Request& request, link::Reply& reply) {
        const auto now = monotonic_clock::now();
        if (!greeted_ && !request.has_hello()) {
            fail(error_kind::wrong_state, "the dataplane expects a greeting first");
        }
        switch (request.kind_case()) {
        case link::Request::kHello:
            greet(request.hello());
            reply.set_instance(instance_);
            reply.set_is_standby(parts_.sessions.is_standby());
            reply.set_has_every_session(parts_.shared.rules.is_complete());
            reply.set_has_lost_usage(!reply.has_every_session() && !parts_.kept.was_found() &&
                                     !parts_.saved.was_found());
            break;
        case link::Request::kPut:
            put(request.put(), now);
            copies_.keep(request.put().rules().id(), request.put().copy());
            add_report(request.put().rules().id(), now, reply);
            break;
        case link::Request::kRemove:
            parts_.sessions.remove(request.remove(), now);
            break;
        case link::Request::kRead:
            for (const auto id : request.read().ids()) {
                parts_.sessions.catch_up(id, now);
                add_report(id, now, reply);
            }
            break;
        case link::Request::kSweep:
            if (const auto removed = parts_.sessions.remove_unclaimed(now); removed > 0) {
                log::warning("ended {} sessions that the new mcrelayd does not know", removed);
            }
            break;
        case link::Request::kReadState:
            parts_.reporter.describe(*reply.mutable_state());
            reply.mutable_state()->set_instance(instance_);
            reply.mutable_state()->set_checkpoint_age_ms(static_cast<std::uint64_t>(
                duration_cast<milliseconds>(now - parts_.saved.taken_at()).count()));
            describe_messages(parts_.messages.shared().counters, message_server_.identity().expiry(),
                              *reply.mutable_state()->mutable_messages());
            break;
        case link::Request::kReadFingerprint:
            reply.set_fingerprint(message_server_.identity().fingerprint());
            break;
        case link::Request::kRouteTo:
            if (const auto way =
                    parts_.hops.find_route(link::decode_address(request.route_to()), std::nullopt, false)) {
                reply.set_interface(way->interface);
            }
            break;
        case link::Request::kDiagnose:
            diagnose(request.diagnose(), now, reply);
            break;
        case link::Request::kReadCountsAfter:
            describe_counts(parts_.sessions.live(), request.read_counts_after(), *reply.mutable_counts());
            break;
        case link::Request::kCapture:
            capture_.read(request.capture(), now, *reply.mutable_captured());
            break;
        case link::Request::kReload:
            reload(reply);
            break;
        case link::Request::kStandBy:
            request.stand_by() ? stand_by(now) : take_over(now, request.term());
            break;
        case link::Request::kReadPages:
            pages_.read(request.read_pages(), *reply.mutable_pages());
            break;
        case link::Request::kFollowPages:
            pages_.follow(request.follow_pages());
            break;
        case link::Request::kReadCopiesAfter:
            copies_.read_after(request.read_copies_after(), *reply.mutable_copies());
            break;
        default:
            fail(error_kind::unsupported, "the dataplane is too old for this request; restart it");
        }
    }

    void put(const link::Put& request, instant now) const {
        const auto rules = link::decode(request.rules());
        if (request.create()) {
            parts_.sessions.start(rules, now);
        } else if (request.has_earlier()) {
            parts_.sessions.restate(rules, link::decode(request.earlier()), now);
        } else {
            parts_.sessions.update(rules, now);
        }
    }

    void stand_by(instant now) {
        announcer_.stop(now);
        if (!parts_.sessions.is_standby()) {
            parts_.sessions.stand_by(now);
            message_server_.close_connections();
            log::info("standing by");
        }
    }

    void take_over(instant now, std::uint64_t term) {
        if (parts_.sessions.is_standby()) {
            parts_.sessions.take_over(now);
            log::info("forwarding");
            poll_in(microseconds(0));
        }
        announcer_.start(now, term);
    }

    void diagnose(session_id id, instant now, link::Reply& reply) {
        parts_.sessions.catch_up(id, now);
        add_report(id, now, reply);
        if (const auto found = parts_.sessions.live().find(id); found != parts_.sessions.live().end()) {
            faults_.collect_samples();
            faults_.describe(found->second, now, reply);
        }
    }

    void reload(link::Reply& reply) {
        const auto changes = take_changes(settings_, read_again(settings_), daemon_role::dataplane);
        log::start("mcrelay-dataplane", settings_.log_level, settings_.logs_json);
        log_changes(changes);
        network_.follow_routes(settings_);
        reply.mutable_applied()->Add(changes.applied.begin(), changes.applied.end());
        reply.mutable_need_restart()->Add(changes.need_restart.begin(), changes.need_restart.end());
    }

    void acknowledge(std::uint64_t sequence) {
        for (; !unacknowledged_.empty() && unacknowledged_.front().event().sequence() <= sequence;
             unacknowledged_.pop_front()) {
            const auto& event = unacknowledged_.front().event();
            if (event.type() != static_cast<std::uint32_t>(event_type::ended)) {
                continue;
            }
            parts_.sessions.forget_oldest_ended();
            if (!parts_.sessions.live().contains(event.session())) {
                copies_.forget(event.session());
            }
        }
    }

    void greet(const link::Hello& hello) {
        if (hello.version() != link::protocol_version) {
            fail(error_kind::unsupported, "the dataplane speaks version {} and mcrelayd {}; restart both",
                 link::protocol_version, hello.version());
        }
        if (const auto own = link::shared_settings(settings_); hello.settings() != own) {
            fail(error_kind::wrong_state,
                 "the dataplane runs with \"{}\" and mcrelayd with \"{}\"; restart both", own,
                 hello.settings());
        }
        greeted_ = true;
        reported_problem_.clear();
        report_problem();
        parts_.sessions.release_claims();
        log::info("mcrelayd connected");
    }

    void add_report(session_id id, instant now, link::Reply& reply) const {
        if (const auto report = parts_.sessions.report(id, now)) {
            link::encode(*report, *reply.add_reports());
        }
    }

    void reply_after_grace(link::FromDataplane answer) {
        parts_.grace.afterwards([this, answer = std::move(answer), asker = std::weak_ptr(peer_)] {
            send_events();
            if (const auto peer = asker.lock()) {
                peer->send(answer);
            }
        });
        if (timer_.expiry() > monotonic_clock::now() + between_polls_in_grace) {
            poll_in(microseconds(0));
        }
    }

    void send_events() {
        for (const auto& event : parts_.sessions.take_events()) {
            link::Event message;
            link::encode(event, message);
            send_event(std::move(message));
        }
    }

    // Without mcrelayd no session starts, so what is kept for it is bounded by the sessions there are,
    // once the events that can repeat without end are left out.
    void send_event(link::Event event) {
        if (may_be_dropped(static_cast<event_type>(event.type())) &&
            unacknowledged_.size() >= most_repeating_events) {
            return;
        }
        event.set_sequence(++last_sequence_);
        auto& message = unacknowledged_.emplace_back();
        *message.mutable_event() = std::move(event);
        if (greeted_) {
            peer_->send(message);
        }
    }

    // A copy, which a reload changes.
    config settings_;
    control_plane parts_;
    leg_faults faults_;
    capture_reader capture_;
    page_exchange pages_;
    session_copies copies_;
    announcer announcer_;
    network_keeper network_;
    // What the connected mcrelayd has been told.
    std::string reported_problem_;
    msrp::tcp_server message_server_;
    asio::local::stream_protocol::acceptor listener_;
    asio::steady_timer accept_pause_;
    bool cannot_accept_ = false;
    asio::steady_timer timer_;
    std::shared_ptr<link::channel> peer_;
    bool greeted_ = false;
    std::uint64_t instance_ = std::uint64_t{std::random_device()()} << 32U | std::random_device()();
    std::uint64_t last_sequence_ = 0;
    std::deque<link::FromDataplane> unacknowledged_;
};

}  // namespace

void serve_link(const config& settings, const control_plane& parts) {
    asio::io_context loop(1);
    link_server server(loop, settings, parts);
    asio::posix::stream_descriptor stop_signal(loop, open_stop_signal().release());
    stop_signal.async_wait(asio::posix::descriptor_base::wait_read, [&](auto) { loop.stop(); });
    const supervisor watchdog(loop);
    log::info("ready on {}", settings.dataplane_socket());
    loop.run();
}

}  // namespace mcrelay::dataplane
