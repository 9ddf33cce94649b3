#include "control/body/own_sdp.hpp"

#include <fmt/core.h>

namespace mcrelay::body {
namespace {

// A passive host candidate of component 1 (RFC 6544 section 4.2).
constexpr std::uint32_t candidate_priority = 126U << 24U | (4U << 13U | 8191U) << 8U | 255U;

std::string session_lines(const own_line& line) {
    const auto& address = line.place.address;
    return fmt::format("v=0\r\no=- {0} {1} IN {2} {3}\r\ns=-\r\nc=IN {2} {3}\r\nt=0 0\r\n{4}", line.session,
                       line.version, address.is_v4() ? "IP4" : "IP6", address.to_string(),
                       line.ice_name.empty() ? "" : "a=ice-lite\r\na=ice-options:ice2\r\n");
}

std::string media_lines(const own_line& line, std::string_view direction,
                        const std::vector<std::string>& echoed) {
    auto text = fmt::format("m=message {} {} *\r\na={}\r\n", line.place.port,
                            line.tls ? "TCP/TLS/MSRP" : "TCP/MSRP", direction);
    for (const auto& attribute : echoed) {
        text += fmt::format("a={}\r\n", attribute);
    }
    if (echoed.empty()) {
        text += "a=accept-types:*\r\n";
    }
    text += fmt::format("a=path:{}{}\r\n", line.attributes.path, attribute_lines(line.attributes, "\r\n"));
    if (const auto limit = line.attributes.max_size) {
        text += fmt::format("a=max-size:{}\r\n", *limit);
    }
    if (!line.ice_name.empty()) {
        text += fmt::format(
            "a=ice-ufrag:{}\r\na=ice-pwd:{}\r\na=candidate:1 1 TCP {} {} {} typ host tcptype passive\r\n",
            line.ice_name, line.ice_password, candidate_priority, line.place.address.to_string(),
            line.place.port);
    }
    return text;
}

std::string_view direction_against(const media_line& offered) {
    if (offered.sends == offered.receives) {
        return offered.sends ? "sendrecv" : "inactive";
    }
    return offered.sends ? "recvonly" : "sendonly";
}

}  // namespace

std::string attribute_lines(const msrp_edit& edit, std::string_view ending) {
    const auto* setup = edit.setup == tcp_setup::active    ? "active"
                        : edit.setup == tcp_setup::passive ? "passive"
                                                           : "actpass";
    auto text = fmt::format("{}a=setup:{}", ending, setup);
    if (!edit.fingerprint.empty()) {
        text += fmt::format("{}a=fingerprint:{}", ending, edit.fingerprint);
    }
    if (edit.cema) {
        text += fmt::format("{}a=msrp-cema", ending);
    }
    return text;
}

std::string compose_offer(const own_line& line) {
    return session_lines(line) +
           media_lines(
               line, "sendrecv",
               {"accept-types:application/vnd.3gpp.mcdata-signalling application/vnd.3gpp.mcdata-payload *"});
}

std::string compose_answer(const description& offer, std::size_t position, const own_line& line) {
    auto text = session_lines(line);
    for (const auto& offered : offer.media) {
        text += &offered == &offer.media[position]
                    ? media_lines(line, direction_against(offered), offered.msrp.echoed)
                    : fmt::format("m={} 0 {}\r\n", offered.media, offered.protocol_and_format);
    }
    return text;
}

}  // namespace mcrelay::body
