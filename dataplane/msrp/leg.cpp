#include "dataplane/msrp/leg.hpp"

#include <algorithm>
#include <utility>

#include "common/msrp_uri.hpp"
#include "dataplane/msrp/connection.hpp"
#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t most_guests = 8;
constexpr std::size_t most_cut_off = 64;
// Kamailio loses a chunk that does not fit its read buffer.
constexpr std::size_t largest_for_a_relay = 8000;
constexpr std::chrono::seconds between_attempts{1};

// The relay's URI names the leg and nothing is routed by the rest, so a client may leave that out.
bool is_start_of(std::string_view start, std::string_view path) {
    while (start != path && !start.empty()) {
        if (path.empty() || !is_same_path(take_uri(start), take_uri(path))) {
            return false;
        }
    }
    return true;
}

// Empty unless an offer gives the party's peer another path, behind the same URI of the relay.
std::string_view coming_path(const message_leg_rules& rules) {
    const bool moves = rules.offered_path != rules.shown_path &&
                       first_uri(rules.offered_path) == first_uri(rules.shown_path);
    return moves ? std::string_view(rules.offered_path) : std::string_view();
}

std::string_view latest_path(const message_leg_rules& rules) {
    const auto coming = coming_path(rules);
    return coming.empty() ? rules.shown_path : coming;
}

}  // namespace

leg::leg(context& shared, session_id owner, message_leg_rules rules)
    : shared_(shared),
      owner_(owner),
      rules_(std::move(rules)),
      waiting_(shared),
      eager_until_(shared.now + shared.settings.timeout),
      is_behind_relay_(first_uri(rules_.party_path) != rules_.party_path) {}

leg::~leg() {
    is_pre_established = false;
    release_all();
}

// A new path is a new MSRP session (RFC 4975 section 8.4), and a new certificate needs a new handshake.
void leg::restate(message_leg_rules rules) {
    const bool has_moved = rules.connect_to && rules_.connect_to && rules.connect_to != rules_.connect_to;
    const bool is_new = has_moved || rules.party_path != rules_.party_path || rules.tls != rules_.tls ||
                        rules.fingerprints != rules_.fingerprints;
    if (is_new || rules.connect_to != rules_.connect_to || rules.is_dialled() != rules_.is_dialled()) {
        may_move_ = true;
        named_places_.clear();
        attempts_ = 0;
        be_eager();
    }
    may_move_ =
        may_move_ || (rules.connection_request != 0 && rules.connection_request != rules_.connection_request);
    follow_peer(rules);
    rules_ = std::move(rules);
    is_behind_relay_ = first_uri(rules_.party_path) != rules_.party_path;
    if (is_new) {
        release_all();
    }
}

void leg::follow_peer(const message_leg_rules& next) {
    if (next.shown_path != rules_.shown_path) {
        const bool keeps_uri = first_uri(next.shown_path) == first_uri(rules_.shown_path);
        former_path_ = keeps_uri ? rules_.shown_path : "";
        may_follow_ = true;
    } else if (coming_path(next) != coming_path(rules_)) {
        may_follow_ = !coming_path(next).empty();
    }
    if (next.offered_path != rules_.offered_path && std::exchange(has_paused_peer_, false) && seat) {
        seat->host->pause_others(*seat, false);
    }
}

priority_class leg::priority() const {
    return seat ? seat->host->priority() : priority_class::normal;
}

bool leg::has_paths(std::string_view to_path, std::string_view from_path) const {
    return (from_path == rules_.party_path ||
            is_same_path(last_uri(from_path), last_uri(rules_.party_path))) &&
           (is_start_of(to_path, rules_.shown_path) || is_start_of(to_path, coming_path(rules_)) ||
            is_start_of(to_path, former_path_));
}

void leg::note_request_to(std::string_view to_path) {
    if (!rules_.offered_path.empty() && !has_paused_peer_ && seat &&
        is_start_of(to_path, coming_path(rules_)) && !is_start_of(to_path, rules_.shown_path)) {
        has_paused_peer_ = true;
        seat->host->pause_others(*seat, true);
    }
}

bool leg::may_move_to(const connection& wire, std::string_view to_path) const {
    return home_ == nullptr || home_->is_closing() ||
           (home_ != &wire && (may_move_ || (may_follow_ && is_start_of(to_path, latest_path(rules_)))));
}

bool leg::has_room_for(const connection& wire, std::string_view to_path) const {
    return may_move_to(wire, to_path) || (is_behind_relay_ && guests_.size() < most_guests &&
                                          wire.remote().address == home_->remote().address);
}

bool leg::admit(connection& wire, std::string_view to_path) {
    if (may_move_to(wire, to_path)) {
        move_to(wire);
        return true;
    }
    if (has_room_for(wire, to_path)) {
        guests_.push_back(&wire);
        wire.add(*this);
        return true;
    }
    // A party that has lost its connection may never have said so. Writing to it finds that out.
    if (shared_.now >= next_attempt_) {
        next_attempt_ = shared_.now + between_attempts;
        write_greeting(home_->replies(), rules_);
    }
    return false;
}

void leg::move_to(connection& wire) {
    if (home_ == &wire) {
        return;
    }
    release_all();
    home_ = &wire;
    may_move_ = may_follow_ = false;
    attempts_ = 0;
    eager_until_ = {};
    progress_at_ = shared_.now;
    wire.add(*this);
    if (!waiting_.empty()) {
        wire.schedule(*this);
    }
    announce(event_type::leg_connected);
    if (seat) {
        seat->host->note_connected(*seat);
    }
}

void leg::release(connection& wire) {
    wire.remove(*this);
    std::erase(guests_, &wire);
    if (home_ != &wire) {
        return;
    }
    if (!guests_.empty()) {
        home_ = guests_.back();
        guests_.pop_back();
        home_->schedule(*this);
        return;
    }
    home_ = nullptr;
    announce(event_type::leg_disconnected);
    if (seat) {
        seat->host->abort_messages_of(*seat);
    }
}

void leg::release_all() {
    while (!guests_.empty()) {
        release(*guests_.back());
    }
    if (home_ != nullptr) {
        release(*home_);
    }
}

void leg::push(delivery next) {
    if (waiting_.empty()) {
        progress_at_ = shared_.now;
    }
    waiting_.push(std::move(next));
    is_congested_ = is_congested_ || waiting_.cost() >= congestion;
    if (home_ != nullptr) {
        home_->schedule(*this);
    }
}

std::optional<transaction> leg::write_next(output& out, std::size_t most) {
    auto written =
        waiting_.write_next(out, rules_, is_behind_relay_ ? std::min(most, largest_for_a_relay) : most);
    progress_at_ = shared_.now;
    relieve();
    return written;
}

void leg::stop(const parcel& lost, bool tells_party) {
    if (waiting_.stop(lost.message_id) && tells_party && home_ != nullptr) {
        write_bodiless(home_->replies(), rules_,
                       {.message_id = lost.message_id, .range = lost.range, .flag = '#'});
    }
}

void leg::fail_backlog() {
    waiting_.fail_all(timed_out);
    relieve();
}

void leg::relieve() {
    if (is_congested_ && waiting_.cost() <= congestion / 2) {
        is_congested_ = false;
        if (seat) {
            seat->host->wake_senders();
        }
    }
}

void leg::report(std::string_view message_id, const byte_range& range, status_code status) {
    if (home_ != nullptr && home_->has_room_for_reports()) {
        write_report(home_->replies(), rules_, message_id, range, status);
    }
}

bool leg::is_stuck() const {
    const auto latest = home_ == nullptr ? progress_at_ : std::max(progress_at_, home_->taken_at());
    return !waiting_.empty() && shared_.now - latest >= shared_.settings.timeout;
}

// Short enough that the backlog does not time out meanwhile.
void leg::pause() {
    paused_until_ = shared_.now + std::min(shared_.settings.bind_timeout, shared_.settings.timeout) / 2;
}

void leg::resume() {
    if (std::exchange(paused_until_, std::nullopt) && home_ != nullptr) {
        home_->schedule(*this);
    }
}

void leg::resume_if_due() {
    if (paused_until_ && *paused_until_ <= shared_.now) {
        resume();
    }
}

void leg::cut_off(const std::string& message_id) {
    if (cut_off_.size() == most_cut_off) {
        cut_off_.erase(cut_off_.begin());
    }
    cut_off_.push_back(message_id);
}

bool leg::is_cut_off(std::string_view message_id) const {
    return std::ranges::count(cut_off_, message_id) > 0;
}

void leg::be_eager() {
    next_attempt_ = {};
    eager_until_ = shared_.now + shared_.settings.timeout;
}

bool leg::take_dial_turn() {
    const bool is_wanted = !waiting_.empty() || (shared_.now < eager_until_ && !is_retired);
    if (!rules_.is_dialled() || home_ != nullptr || !is_wanted || shared_.now < next_attempt_) {
        return false;
    }
    next_attempt_ = shared_.now + between_attempts;
    return true;
}

ip_endpoint leg::take_turn_among(std::vector<ip_endpoint> places) {
    named_places_ = std::move(places);
    return named_places_[attempts_++ % named_places_.size()];
}

bool leg::is_found_at(const ip_endpoint& remote) const {
    return rules_.connect_to == remote || std::ranges::count(named_places_, remote) > 0;
}

void leg::announce(event_type type) {
    if (is_pre_established && !is_retired) {
        shared_.events.push_back({.id = owner_, .type = type, .members = {own_report()}});
    }
}

member_report leg::own_report() const {
    return {.rules = {.id = rules_.id, .leg_owner = owner_, .leg = rules_.id},
            .state = home_ == nullptr ? member_state::waiting : member_state::connected,
            .remote = home_ == nullptr ? std::nullopt : std::optional(home_->remote())};
}

member_report member::report() const {
    auto made = account->report(rules);
    if (link != nullptr) {
        const auto connection = link->own_report();
        made.state = connection.state;
        made.remote = connection.remote;
    } else if (!account->drop) {
        made.state = member_state::left;
    }
    return made;
}

}  // namespace mcrelay::dataplane::msrp
