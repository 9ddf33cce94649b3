#include <algorithm>

#include "common/error.hpp"
#include "control/session/members.hpp"
#include "control/session/message_legs.hpp"
#include "control/session/message_lines.hpp"
#include "control/session/negotiation.hpp"
#include "control/session/parties.hpp"
#include "control/session/priority.hpp"

namespace mcrelay::control {
namespace {

using body::media_kind;

// Puts the relay into each line that it can carry. Whatever an earlier offer or answer gave the
// answerer is given again, so a repeated offer gets the same reply and a re-INVITE moves nothing.
class offer_maker {
public:
    offer_maker(draft& change, const offer_request& request, routed_interfaces routed, side offerer,
                const dialog* earlier_dialog, const offer* earlier_offer)
        : change_(change),
          request_(request),
          routed_(routed),
          offerer_(offerer),
          answerer_(opposite(offerer)),
          earlier_dialog_(earlier_dialog),
          earlier_offer_(earlier_offer) {}

    offer make(const body::description& contents, negotiation_result& result) {
        offer made{.line_count = static_cast<std::uint8_t>(contents.media.size()), .offerer = offerer_};
        result.edits.media.resize(contents.media.size());
        auto& facing = made.facing;
        facing[offerer_] = any_local(offerer_, routed_.offerer.value_or(0), family_of(contents));
        facing[answerer_] = facing_answerer(facing[offerer_], std::nullopt);
        for (std::size_t position = 0; position < contents.media.size(); ++position) {
            const auto& line = contents.media[position];

            if (const auto ends = facing_for_messages(line, position)) {
                facing = *ends;
                result.edits.media[position] = offer_message_line(change_, made, line, position, facing,
                                                                  {earlier_dialog_, earlier_offer_});
            } else if (const auto offered = carry(line, position, result.notices)) {
                facing[offerer_] = offered->offerer_local;
                facing[answerer_] = offered->answerer_local;
                made.lines.push_back(*offered);
                auto& edit =
                    result.edits.media[position].emplace(body::media_edit{.port = offered->answerer_port});
                if (!offered->offerer.address.is_unspecified()) {
                    edit.address = change_.locals[offered->answerer_local].advertised;
                }
            }
        }
        if (hides_topology(change_, answerer_, facing[answerer_])) {
            result.edits.hide_behind = change_.locals[facing[answerer_]].advertised;
        } else if (hides_topology(change_, offerer_, facing[offerer_])) {
            decline_the_rest(contents, result.edits);
        }
        if (contents.gre_key) {
            repeat_key(result.edits);
        }
        return made;
    }

private:
    static ip_family family_of(const body::description& contents) {
        const auto addressed =
            std::ranges::find_if(contents.media, [](const auto& line) { return line.address.has_value(); });
        return addressed == contents.media.end() ? ip_family::v4 : addressed->address->family();
    }

    // The answer will refuse these lines, so the answerer must not send to the offerer on them.
    static void decline_the_rest(const body::description& contents, body::edits& edits) {
        for (std::size_t position = 0; position < contents.media.size(); ++position) {
            if (!edits.media[position] && contents.media[position].port != 0) {
                edits.media[position].emplace();
            }
        }
    }

    [[nodiscard]] const party_settings& party(side which) const { return change_.next.parties[which]; }

    // In the preferred family if the interface has it.
    [[nodiscard]] local_index any_local(side which, interface_index fallback, ip_family preferred) const {
        return local_like(party(which).interface.value_or(fallback), preferred, change_);
    }

    [[nodiscard]] local_index facing_offerer(const party_media& media,
                                             std::optional<local_index> earlier) const {
        if (const auto own = change_.locals.find(media.address)) {
            return *own;
        }
        const auto fallback = earlier ? change_.locals[*earlier].interface : interface_index{0};
        const auto interface = party(offerer_).interface.value_or(routed_.offerer.value_or(fallback));
        if (media.address.is_unspecified()) {
            return earlier.value_or(any_local(offerer_, interface, media.address.family()));
        }
        return local_on(interface, media.address.family(), change_);
    }

    [[nodiscard]] local_index facing_answerer(local_index offerer_local,
                                              std::optional<local_index> earlier) const {
        const auto& like = change_.locals[earlier.value_or(offerer_local)];
        const auto interface = routed_.answerer.value_or(like.interface);
        const auto& expected = request_.answerer.expected_address;
        const auto family = expected ? expected->family() : party(answerer_).family;
        return family ? local_on(party(answerer_).interface.value_or(interface), *family, change_)
                      : any_local(answerer_, interface, like.address.family());
    }

    [[nodiscard]] const offered_line* earlier_line(std::size_t position, media_kind kind) const {
        if (earlier_offer_ == nullptr || earlier_offer_->offerer != offerer_) {
            return nullptr;
        }
        const auto found = std::ranges::find(earlier_offer_->lines, position, &offered_line::position);
        return found != earlier_offer_->lines.end() && found->kind == kind ? &*found : nullptr;
    }

    // Empty unless the line needs the message relay. There c= may be a name, or of no use to the relay.
    [[nodiscard]] std::optional<per_side<local_index>> facing_for_messages(const body::media_line& line,
                                                                           std::size_t position) const {
        if (line.kind != media_kind::msrp || line.port == 0) {
            return std::nullopt;
        }
        per_side<local_index> facing{};
        facing[offerer_] = any_local(offerer_, routed_.offerer.value_or(0),
                                     line.address ? line.address->family() : ip_family::v4);
        facing[answerer_] = facing_answerer(facing[offerer_], std::nullopt);
        const bool can_splice = line.cema && change_.next.limits.message_bytes == unlimited &&
                                !hides_topology(change_, caller, facing[caller]) &&
                                !hides_topology(change_, callee, facing[callee]) &&
                                !earlier_exchange{earlier_dialog_, earlier_offer_}.relayed(position);
        return can_splice ? std::nullopt : std::optional(facing);
    }

    std::optional<offered_line> carry(const body::media_line& line, std::size_t position,
                                      std::vector<std::string>& notices) {
        if (line.kind == media_kind::other || (line.kind == media_kind::msrp && line.port == 0)) {
            return std::nullopt;
        }
        const stream* earlier = stream_at(earlier_dialog_, position, line.kind);
        const auto earlier_local = [&](side which) {
            return earlier == nullptr ? std::nullopt : change_.locals.find(earlier->flow.legs[which].local);
        };
        offered_line offered{.offerer = media_of(line, change_.locals),
                             .position = static_cast<std::uint8_t>(position),
                             .kind = line.kind};
        offered.offerer_local = facing_offerer(offered.offerer, earlier_local(offerer_));
        offered.answerer_local = facing_answerer(offered.offerer_local, earlier_local(answerer_));
        refuse_unnamed_pass(offered, line);
        offered.withdrawn = line.port == 0 && uses_udp(earlier);
        if (offered.withdrawn && earlier_dialog_ == nullptr) {
            notices.push_back(fmt::format("line {}: GRE-in-UDP needs a port, so port 0 declines this tunnel",
                                          line.line_number));
        }
        if (!offered.withdrawn && needs_port(line)) {
            choose_port(offered, earlier);
        }
        return offered;
    }

    // The same tags with the relay's own address are the call coming round again. Taken for a
    // re-INVITE, it would join the session to itself.
    void refuse_unnamed_pass(const offered_line& offered, const body::media_line& line) const {
        const auto* earlier = earlier_line(offered.position, offered.kind);
        if (earlier != nullptr && change_.locals.find(offered.offerer.address) &&
            !earlier->offerer.address.is_unspecified() && !change_.locals.find(earlier->offerer.address)) {
            fail_unnamed_pass(line);
        }
    }

    [[nodiscard]] bool uses_udp(const stream* earlier) const {
        if (const auto format = party(offerer_).format) {
            return format == transport::gre_in_udp;
        }
        return earlier != nullptr && earlier->flow.legs[offerer_].carrier == transport::gre_in_udp;
    }

    [[nodiscard]] bool needs_port(const body::media_line& line) const {
        const auto policy = change_.next.ports;
        return line.kind == media_kind::msrp || policy == port_policy::assign ||
               party(answerer_).format == transport::gre_in_udp ||
               (policy == port_policy::follow && line.port != 0);
    }

    void choose_port(offered_line& offered, const stream* earlier) {
        const auto& local = change_.locals[offered.answerer_local].address;
        if (earlier != nullptr) {
            const auto& leg = earlier->flow.legs[answerer_];
            const bool leaves_keyed =
                leg.carrier == transport::keyed_gre && party(answerer_).format == transport::gre_in_udp;
            if (leg.local == local && leg.local_port != 0 && !leaves_keyed) {
                offered.answerer_port = leg.local_port;
                return;
            }
        }
        auto& reserved = offered.reserved.emplace(pattern_for(offered));
        const auto offered_before = port_offered_before(offered, reserved);
        offered.answerer_port = offered_before ? *offered_before : change_.held.take_port(reserved);
        reserved.key.selector = offered.answerer_port;
    }

    [[nodiscard]] std::optional<std::uint16_t> port_offered_before(const offered_line& offered,
                                                                   claim wanted) const {
        const auto* line = earlier_line(offered.position, offered.kind);
        if (line == nullptr || line->answerer_local != offered.answerer_local || !line->reserved) {
            return std::nullopt;
        }
        wanted.key.selector = line->answerer_port;
        const bool is_held = !earlier_offer_->answered && (wanted.blind || wanted == line->reserved);
        return is_held || change_.held.still_suits(wanted) ? std::optional(line->answerer_port)
                                                           : std::nullopt;
    }

    [[nodiscard]] claim pattern_for(const offered_line& offered) const {
        const auto& expected = request_.answerer.expected_address;
        const leg_rules leg{
            .local = change_.locals[offered.answerer_local].address,
            .remote = expected.value_or(ip_address{}),
            .carrier = offered.kind == media_kind::msrp ? transport::tcp : transport::gre_in_udp,
            .latch = latch_for(party(answerer_), expected.value_or(ip_address{}), 0),
        };
        return {key_of(leg, answerer_, change_.locals),
                !expected && party(answerer_).latch != latching::any_source};
    }

    // A party that repeats its mcdata-info in a re-offer repeats the key of its own leg.
    void repeat_key(body::edits& edits) const {
        if (earlier_dialog_ == nullptr) {
            return;
        }
        for (const auto& media : earlier_dialog_->streams) {
            const auto& legs = media.flow.legs;
            if (legs[answerer_].carrier == transport::keyed_gre) {
                edits.key = body::key_edit::set;
                edits.gre_key = legs[answerer_].gre_key;
                return;
            }
            edits.key = legs[offerer_].carrier == transport::keyed_gre ? body::key_edit::remove : edits.key;
        }
    }

    draft& change_;
    const offer_request& request_;
    routed_interfaces routed_;
    side offerer_;
    side answerer_;
    const dialog* earlier_dialog_;
    const offer* earlier_offer_;
};

}  // namespace

negotiation_result apply_offer(draft& change, const offer_request& request, const body::description& contents,
                               routed_interfaces routed, instant now) {
    auto& next = change.next;
    if (request.starts_group || next.hosted) {
        return apply_group_offer(change, request, contents, routed, now);
    }
    const side offerer = offerer_in(next, request.ref);
    const auto priority_before = next.priority;
    take_terms(change, request, &contents);
    check_file_size(contents, offerer, next);
    change_party(next.parties[offerer], request.offerer, change.settings);
    change_party(next.parties[opposite(offerer)], request.answerer, change.settings);
    next.ports = request.ports.value_or(next.ports);

    dialog* named = dialog_named(next, request.ref);
    const dialog* earlier_dialog = named != nullptr || next.dialogs.empty() ? named : &next.dialogs.back();
    const offer* earlier_offer = offer_before(next, named, offerer);

    negotiation_result result;
    auto made =
        offer_maker(change, request, routed, offerer, earlier_dialog, earlier_offer).make(contents, result);
    made.number = ++next.offer_count;
    const bool is_repeated = earlier_offer != nullptr && !earlier_offer->answered &&
                             earlier_offer->offerer == offerer && earlier_offer->priority == priority_before;
    made.priority_before = is_repeated ? earlier_offer->priority_before : priority_before;
    made.priority = next.priority;
    made.expires = after(now, change.settings.timeouts.offer_ms);
    if (named == nullptr && earlier_dialog != nullptr) {
        made.sent = earlier_dialog->sent_to[callee];
    }
    keep_offer(next, named, std::move(made));
    result.history = named != nullptr ? &named->sent_to[opposite(offerer)] : &next.open_offer->sent;
    return result;
}

}  // namespace mcrelay::control
