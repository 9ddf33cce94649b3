#include "dataplane/msrp/layers.hpp"

#include <utility>

#include "common/log.hpp"
#include "common/msrp_uri.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr unsigned char tls_handshake = 0x16;
// The high byte of the length of a STUN message.
constexpr unsigned char longest_check = 0x05;

std::string& emptied(std::string& scratch) {
    scratch.clear();
    return scratch;
}

}  // namespace

void layers::begin_as_client(bool uses_tls, const std::string& server_name) {
    knows_outer_ = knows_inner_ = needs_certificate_ = true;
    if (uses_tls) {
        tls_ = std::make_unique<tls_stream>(identity_, tls_role::client, server_name);
        decrypt({});
    }
}

std::string_view layers::unwrap(std::string_view bytes) {
    if (!std::exchange(knows_outer_, true) && static_cast<unsigned char>(bytes.front()) <= longest_check) {
        ice_ = std::make_unique<ice_stream>(remote_);
    }
    if (ice_) {
        thread_local std::string unframed;
        const auto password_of = [this](std::string_view name) {
            const leg* found = legs_.find_ice(name);
            return found == nullptr ? nullptr : &found->rules().ice->password;
        };
        if (!ice_->receive(bytes, password_of, emptied(unframed), to_peer_)) {
            failure_ = close_reason::ice_failed;
        }
        bytes = unframed;
    }
    if (bytes.empty()) {
        return bytes;
    }
    if (!std::exchange(knows_inner_, true) && bytes.front() == tls_handshake) {
        tls_ = std::make_unique<tls_stream>(identity_, tls_role::server);
    }
    return tls_ ? decrypt(bytes) : bytes;
}

std::string_view layers::decrypt(std::string_view records) {
    thread_local std::string plain;
    std::string answer;
    if (!tls_->receive(records, emptied(plain), answer)) {
        failure_ = tls_->failure().empty() ? close_reason::hung_up : close_reason::tls_failed;
        log::debug("TLS with {} ended: {}", remote_.to_string(), tls_->failure());
    }
    send_records(answer);
    return plain;
}

void layers::send_records(std::string_view records) {
    if (ice_) {
        ice_stream::send(records, to_peer_);
    } else {
        to_peer_.append(records);
    }
}

void layers::wrap(std::string_view plain, std::string& out) {
    out.append(std::exchange(to_peer_, {}));
    thread_local std::string records;
    if (tls_ && !plain.empty()) {
        if (!tls_->send(plain, ice_ ? emptied(records) : out) && !failure_) {
            failure_ = close_reason::tls_failed;
        }
        plain = ice_ ? std::string_view(records) : std::string_view();
    }
    if (ice_) {
        ice_stream::send(plain, out);
    } else {
        out.append(plain);
    }
}

void layers::say_goodbye() {
    if (tls_ && tls_->is_established()) {
        std::string records;
        tls_->say_goodbye(records);
        send_records(records);
    }
}

bool layers::suit(const message_leg_rules& rules) const {
    if (rules.ice ? !ice_ || rules.ice->user_name != ice_->user_name() : ice_ != nullptr) {
        return false;
    }
    if (!rules.tls || !tls_ || !tls_->is_established()) {
        return !rules.tls;
    }
    // The secret in the relay's URI is then all that identifies the party (RFC 4975 section 5.4).
    if (!needs_certificate_ && rules.fingerprints.empty() && !rules.is_dialled()) {
        return true;
    }
    const auto next_hop = msrp_uri::parse(first_uri(rules.party_path));
    return next_hop && tls_->vouches_for(rules.fingerprints, std::string(next_hop->host));
}

// A leg with TLS cannot be bound before the handshake, so its nomination waits for that.
leg* layers::take_nomination() {
    leg* chosen = ice_ ? legs_.find_ice(ice_->user_name()) : nullptr;
    return chosen != nullptr && suit(chosen->rules()) && ice_->take_nomination() ? chosen : nullptr;
}

}  // namespace mcrelay::dataplane::msrp
