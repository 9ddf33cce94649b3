#include "control/cli/finding_text.hpp"

#include <fmt/core.h>

#include "common/text.hpp"
#include "common/units.hpp"
#include "control/cli/json.hpp"
#include "control/cli/table.hpp"

namespace mcrelay::cli {
namespace {

std::string name_of_party(const v1::Finding& finding) {
    return finding.member().empty() ? "the " + word_for(finding.party())
                                    : "member " + quote(finding.member());
}

// As the relay expects the party's packets.
std::string expectation(const v1::Leg& leg) {
    const auto& source = leg.latched_address().empty() ? leg.remote_address() : leg.latched_address();
    return leg.has_gre_key() ? fmt::format("keyed-gre from {} to {} with key {}", source, leg.relay_address(),
                                           leg.gre_key())
                             : fmt::format("{} from {} to {}", word_for(leg.transport()), source,
                                           endpoint_text(leg.relay_address(), leg.relay_port()));
}

std::string age_of(const v1::PacketSample& sample) {
    return fmt::format("last seen {} ago on {}", format_time_ms(sample.age_ms()), sample.interface());
}

std::string stray_text(const v1::Finding& finding, const std::string& difference) {
    const auto& sample = finding.sample();
    return fmt::format("Packets come from {} {} ({}). Of {} the relay expects {}.",
                       endpoint_text(sample.source_address(), sample.source_port()), difference,
                       age_of(sample), name_of_party(finding), expectation(finding.leg()));
}

std::string wrong_source_text(const v1::Finding& finding) {
    if (finding.drop_reason() == "wrong_source_port") {
        return stray_text(finding, "with a source port other than the negotiated or latched one");
    }
    return stray_text(finding, fmt::format("with the right {}, but that is the wrong address",
                                           finding.leg().has_gre_key() ? "key" : "port")) +
           " A party behind a NAT needs latching.";
}

std::string limit_reached_text(const v1::Finding& finding) {
    if (finding.has_party()) {
        return fmt::format("The {0} has reached its volume limit. Raise it with limit --max-bytes-from-{0}.",
                           word_for(finding.party()));
    }
    return fmt::format("The session has reached its {} limit. Raise it with limit --max-{}.",
                       word_for(finding.limit()), finding.limit() == v1::LIMIT_KIND_TIME ? "time" : "bytes");
}

std::string sentences(const v1::Finding& finding) {
    const auto party = name_of_party(finding);
    const auto& sample = finding.sample();
    const auto& leg = finding.leg();
    switch (finding.kind()) {
    case v1::FINDING_KIND_NO_ANSWER:
        return "The offer has no answer yet, and nothing is carried before one.";
    case v1::FINDING_KIND_NO_MEDIA:
        return "The answer left no media line that the relay carries.";
    case v1::FINDING_KIND_LIMIT_REACHED:
        return limit_reached_text(finding);
    case v1::FINDING_KIND_GATE_CLOSED:
        return fmt::format("The gate for what {} sends is closed. Open it with unblock.", party);
    case v1::FINDING_KIND_ON_HOLD:
        return fmt::format("SDP does not let {} send: the media is on hold or goes one way.", party);
    case v1::FINDING_KIND_NO_PACKETS:
        return fmt::format("Nothing has come from {}.", party) +
               (finding.has_leg() ? fmt::format(" The relay expects {}.", expectation(leg)) : "");
    case v1::FINDING_KIND_WRONG_SOURCE:
        return wrong_source_text(finding);
    case v1::FINDING_KIND_WRONG_KEY:
        return stray_text(finding, sample.has_gre_key()
                                       ? fmt::format("with the unknown key {}", sample.gre_key())
                                       : "without a key");
    case v1::FINDING_KIND_WRONG_PORT:
        return stray_text(finding, fmt::format("to the unknown port {}", sample.relay_port()));
    case v1::FINDING_KIND_WRONG_FORMAT:
        return stray_text(finding,
                          sample.transport() == v1::TRANSPORT_GRE_IN_UDP ? "in UDP" : "as GRE over IP");
    case v1::FINDING_KIND_DROPPED:
        return fmt::format("Packets from {} are dropped as {} ({}).", party, finding.drop_reason(),
                           age_of(sample));
    case v1::FINDING_KIND_NO_ROUTE:
        return fmt::format("No interface of the relay has a route to {} at {}. Add a route or a gateway.",
                           party,
                           leg.latched_address().empty() ? leg.remote_address() : leg.latched_address());
    case v1::FINDING_KIND_NO_NEXT_HOP:
        return fmt::format("The next hop towards {}, {} on {}, does not answer ARP or neighbour discovery.",
                           party, finding.next_hop(), finding.interface());
    case v1::FINDING_KIND_LINK_DOWN:
        return fmt::format("Interface {}, which leads to {}, has no link.", finding.interface(), party);
    case v1::FINDING_KIND_ICMP_ERRORS:
        return fmt::format("Packets sent to {} have drawn ICMP errors, {} so far.", party, leg.icmp_errors());
    case v1::FINDING_KIND_NOT_CONNECTED:
        return fmt::format("The message relay has no connection with {}.", party);
    case v1::FINDING_KIND_NO_RECEIVER:
        return "There are fewer than two members, so no message has a receiver.";
    default:
        return fmt::format("Finding {} is unknown to this mcrelayctl.", word_for(finding.kind()));
    }
}

}  // namespace

std::string finding_text(const v1::Finding& finding) {
    const auto place = finding.has_media_index() ? fmt::format("Media {}: ", finding.media_index()) : "";
    return printable(place + sentences(finding));
}

}  // namespace mcrelay::cli
