#pragma once

#include <map>
#include <set>
#include <unordered_map>

#include "common/msrp_uri.hpp"
#include "control/store/records.hpp"
#include "tests/unit/control/session/model.hpp"
#include "tests/unit/control/session/support.hpp"
#include "tests/unit/stories.hpp"

namespace mcrelay::control {

// The real book beside the model, and what must hold of the two after every step.
class checked_relay {
public:
    explicit checked_relay(const config& settings)
        : expected(settings.dataplane.max_sessions, milliseconds(settings.timeouts.offer_ms)),
          settings_(settings) {
        real.emplace(settings_);
    }

    void check() {
        check_calls();
        check_keys();
        check_usage_records();
    }

    // All that is stored of the sessions, and the counts that are not.
    [[nodiscard]] auto everything() {
        return std::tuple(stored(), real->snapshot(), real->book.events().last_sequence());
    }

    void restart() {
        const auto records = stored();
        const auto before = real->snapshot();
        expected.restart(1s);
        real.emplace(settings_, ++restarts_ + 1, expected.now);
        for (const auto& record : records) {
            auto [current, usage] = store::decode_session(record);
            real->book.restore(std::move(current), usage);
        }
        const auto after = real->snapshot();
        insist(stored() == records && after.rules == before.rules && after.claims == before.claims &&
                   after.counts == before.counts,
               "sessions come back from the store as they were");
        last_event_ = real->book.events().last_sequence();
        // Rest times are not stored.
        last_uses_.clear();
    }

    void end_every_call() {
        while (!expected.calls.empty()) {
            const auto id = expected.calls.begin()->first;
            real->remove({id});
            expected.remove(id, "");
        }
        check();
        insist(recorded_ == seen_, "every session leaves a usage record");
        real->wait(milliseconds(settings_.timeouts.reuse_ms));
        insist(real->snapshot() == test_relay::state{}, "after the rest time nothing is held or counted");
    }

    model::relay expected;
    std::optional<test_relay> real;

private:
    [[nodiscard]] std::vector<const session*> live() const {
        std::vector<const session*> all;
        for (const auto id : real->book.ids_after(0, real->book.size())) {
            all.push_back(real->book.find(id));
        }
        return all;
    }

    [[nodiscard]] std::vector<std::string> stored() const {
        std::vector<std::string> records;
        for (const session* current : live()) {
            records.push_back(store::encode(*current, real->book.usage_of(current->id)));
        }
        return records;
    }

    static void check_fork(const dialog& fork, const model::fork& wanted) {
        insist(fork.streams.size() + fork.messages.size() == (wanted.places ? 1 : 0),
               "a fork has media unless it declined");
        for (const side party : both_sides) {
            for (const auto& media : fork.streams) {
                const auto& leg = media.flow.legs[party];
                insist(ip_endpoint{leg.remote, leg.remote_port} == wanted.places->at(party),
                       "a leg goes where its party's last accepted SDP says");
            }
            for (const auto& media : fork.messages) {
                insist(media.legs[party].party_path == make_msrp_uri(false, wanted.places->at(party), "s"),
                       "a relayed leg has its party's last accepted path");
            }
        }
    }

    void check_calls() {
        insist(real->book.size() == expected.calls.size(), "the same calls are live");
        for (auto& [id, wanted] : expected.calls) {
            const session& current = real->book.only({id});
            seen_.insert(current.id);
            bool is_pending = false;
            wanted.for_each_pending([&](const auto& /*made*/) { is_pending = true; });
            insist(current.has_pending_offer() == is_pending, "the same offers are pending");
            insist(real->book.rules_for(current).limits.bytes == wanted.limit, "the last stated limit holds");
            insist(current.dialogs.size() == wanted.forks.size(), "the same forks are live");
            for (const auto& fork : current.dialogs) {
                check_fork(fork, wanted.forks.at(fork.callee_tag));
            }
        }
    }

    void check_keys() {
        std::unordered_map<flow_key, session_id, flow_key_hash> owners;
        for (const session* current : live()) {
            for (const auto& flow : real->book.rules_for(*current).flows) {
                for (const side party : both_sides) {
                    const auto key = key_of(flow.legs[party], party, real->book.locals());
                    insist(owners.emplace(key, current->id).second, "no two legs share a key or port");
                }
            }
        }
        for (const auto& [key, owner] : owners) {
            const auto& [last_owner, last_time] =
                last_uses_.try_emplace(key, owner, expected.now).first->second;
            insist(key.carrier == transport::keyed_gre || last_owner == owner ||
                       expected.now - last_time >= milliseconds(settings_.timeouts.reuse_ms),
                   "a port rests before another session gets it");
            last_uses_[key] = {owner, expected.now};
        }
    }

    void check_usage_records() {
        decltype(expected.endings) endings;
        while (const auto* event = real->book.events().next_after(last_event_)) {
            last_event_ = event->sequence;
            const auto record = store::decode_event(store::encode(*event)).subject;
            insist(recorded_.insert(record.id).second, "no session has two usage records");
            endings[record.names.call_id] = {record.reason.value(), record.usage.bytes()};
        }
        insist(endings == std::exchange(expected.endings, {}),
               "each end gives a usage record with its reason and volume");
    }

    config settings_;
    unsigned restarts_ = 0;
    std::uint64_t last_event_ = 0;
    std::set<session_id> seen_;
    std::set<session_id> recorded_;
    std::unordered_map<flow_key, std::pair<session_id, instant>, flow_key_hash> last_uses_;
};

}  // namespace mcrelay::control
