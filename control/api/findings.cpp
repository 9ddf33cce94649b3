#include "control/api/findings.hpp"

#include <algorithm>

#include "common/link/codec.hpp"

namespace mcrelay::control::api {
namespace {

using link::Fault;

constexpr int most_findings = 32;

// Other findings say these for as long as they hold, whereas a sample outlasts its cause.
constexpr auto reasons_said_otherwise = std::to_array<std::string_view>(
    {"volume_limit", "time_limit", "gate_closed", "on_hold", "no_route", "no_next_hop", "no_session"});

v1::FindingKind finding_kind_of(const Fault& fault) {
    static_assert(Fault::LINK_DOWN - Fault::WRONG_SOURCE ==
                  v1::FINDING_KIND_LINK_DOWN - v1::FINDING_KIND_WRONG_SOURCE);
    return static_cast<v1::FindingKind>(v1::FINDING_KIND_WRONG_SOURCE + (fault.kind() - Fault::WRONG_SOURCE));
}

class examination {
public:
    examination(const diagnosis& found, const config& settings, v1::Session& session)
        : view_(found.view), faults_(found.faults), settings_(settings), session_(session) {}

    void run() {
        if (view_.state == session_state::offered || view_.kind == session_kind::none) {
            add(view_.state == session_state::offered ? v1::FINDING_KIND_NO_ANSWER
                                                      : v1::FINDING_KIND_NO_MEDIA);
            return;
        }
        limits_and_gates();
        for (std::size_t line = 0; line < view_.media.size(); ++line) {
            for (const side party : both_sides) {
                leg(line, party);
            }
        }
        members();
        silence();
    }

private:
    v1::Finding& add(v1::FindingKind kind, std::optional<side> party = std::nullopt) {
        auto& finding = session_.findings_size() < most_findings ? *session_.add_findings() : surplus_;
        finding.set_kind(kind);
        if (party) {
            finding.set_party(*party == caller ? v1::ROLE_CALLER : v1::ROLE_CALLEE);
        }
        return finding;
    }

    v1::Finding& add_for_leg(v1::FindingKind kind, std::size_t line, side party) {
        auto& finding = add(kind, party);
        const auto& media = session_.media(static_cast<int>(line));
        finding.set_media_index(media.index());
        *finding.mutable_leg() = media.legs(party);
        return finding;
    }

    void limits_and_gates() {
        for (const int limit : session_.reached_limits()) {
            const auto party = limit == v1::LIMIT_KIND_VOLUME_FROM_CALLER   ? std::optional(caller)
                               : limit == v1::LIMIT_KIND_VOLUME_FROM_CALLEE ? std::optional(callee)
                                                                            : std::nullopt;
            add(v1::FINDING_KIND_LIMIT_REACHED, party).set_limit(static_cast<v1::LimitKind>(limit));
            is_explained_[party.value_or(caller)] = is_explained_[party.value_or(callee)] = true;
        }
        for (const side party : both_sides) {
            if (view_.gate_closed[party]) {
                add(v1::FINDING_KIND_GATE_CLOSED, party);
                is_explained_[party] = true;
            }
        }
    }

    void leg(std::size_t line, side party) {
        const auto& [callee_tag, media, reports] = view_.media[line];
        if (!media.flow.legs[party].may_send || !media.has_both_addresses()) {
            add_for_leg(v1::FINDING_KIND_ON_HOLD, line, party);
            is_explained_[party] = true;
        }
        for (const auto& fault : faults_) {
            if (fault.flow() == media.flow.id && fault.party() == party &&
                Fault::Kind_IsValid(fault.kind())) {
                fault.drop_reason().empty() ? add_path(fault, line, party) : add_sample(fault, line, party);
            }
        }
        if (reports[party].icmp_errors != 0) {
            add_for_leg(v1::FINDING_KIND_ICMP_ERRORS, line, party);
        }
    }

    void add_path(const Fault& fault, std::size_t line, side party) {
        auto& finding = add_for_leg(finding_kind_of(fault), line, party);
        if (fault.kind() != Fault::NO_ROUTE) {
            finding.set_next_hop(link::decode_address(fault.address()).to_string());
            finding.set_interface(settings_.interfaces.at(fault.interface()).name);
        }
    }

    void add_sample(const Fault& fault, std::size_t line, side party) {
        is_explained_[party] =
            is_explained_[party] || fault.kind() != Fault::DROPPED || fault.drop_reason() != "no_session";
        if (fault.kind() == Fault::DROPPED &&
            std::ranges::count(reasons_said_otherwise, fault.drop_reason()) > 0) {
            return;
        }
        auto& finding = add_for_leg(finding_kind_of(fault), line, party);
        finding.set_drop_reason(fault.drop_reason());
        auto& sample = *finding.mutable_sample();
        sample.set_source_address(link::decode_address(fault.address()).to_string());
        sample.set_source_port(fault.source_port());
        sample.set_transport(static_cast<v1::Transport>(fault.carrier() + 1));
        if (fault.has_selector()) {
            sample.transport() == v1::TRANSPORT_KEYED_GRE ? sample.set_gre_key(fault.selector())
                                                          : sample.set_relay_port(fault.selector());
        }
        sample.set_interface(settings_.interfaces.at(fault.interface()).name);
        sample.set_age_ms(fault.age_ms());
    }

    void members() {
        int present = 0;
        for (const auto& member : session_.members()) {
            const side party = member.role() == v1::ROLE_CALLER ? caller : callee;
            present += member.state() == v1::MEMBER_STATE_LEFT ? 0 : 1;
            const bool is_connected = member.state() == v1::MEMBER_STATE_CONNECTED;
            if (member.state() != v1::MEMBER_STATE_LEFT && (!is_connected || !member.may_send())) {
                add(is_connected ? v1::FINDING_KIND_ON_HOLD : v1::FINDING_KIND_NOT_CONNECTED, party)
                    .set_member(member.name());
                is_explained_[party] = true;
            }
        }
        if (present < 2 && (view_.kind == session_kind::group || view_.kind == session_kind::msrp_relay)) {
            add(v1::FINDING_KIND_NO_RECEIVER);
            is_explained_ = {true, true};
        }
    }

    // Listening is all that most members of a group do, and a pre-established session counts nothing.
    void silence() {
        for (const side party : both_sides) {
            const bool should_send = view_.kind == session_kind::group
                                         ? view_.usage.bytes() == 0
                                         : view_.kind != session_kind::pre_established;
            if (should_send && !is_explained_[party] && view_.usage.packets_from[party] == 0 &&
                view_.usage.bytes_from[party] == 0) {
                view_.media.empty() ? add(v1::FINDING_KIND_NO_PACKETS, party)
                                    : add_for_leg(v1::FINDING_KIND_NO_PACKETS, view_.media.size() - 1, party);
            }
        }
    }

    const session_view& view_;
    const std::vector<Fault>& faults_;
    const config& settings_;
    v1::Session& session_;
    // A finding says why nothing from that party is forwarded.
    per_side<bool> is_explained_{};
    v1::Finding surplus_;
};

}  // namespace

void add_findings(const diagnosis& found, const config& settings, v1::Session& session) {
    examination(found, settings, session).run();
}

}  // namespace mcrelay::control::api
