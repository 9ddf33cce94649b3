#include "control/body/sdp_media.hpp"

#include <algorithm>
#include <array>
#include <span>
#include <utility>

#include "common/text.hpp"
#include "control/body/ip_literal.hpp"
#include "control/body/msrp_attributes.hpp"
#include "control/body/osip.hpp"

namespace mcrelay::body {
namespace {

struct direction {
    std::string_view name;
    bool sends;
    bool receives;
};

constexpr std::array<direction, 4> directions{{
    {"sendrecv", true, true},
    {"sendonly", true, false},
    {"recvonly", false, true},
    {"inactive", false, false},
}};

constexpr std::array<std::pair<std::string_view, tcp_setup>, 4> setups{{
    {"active", tcp_setup::active},
    {"passive", tcp_setup::passive},
    {"actpass", tcp_setup::actpass},
    {"holdconn", tcp_setup::holdconn},
}};

constexpr std::array<std::pair<std::string_view, tcp_connection>, 2> connections{{
    {"new", tcp_connection::fresh},
    {"existing", tcp_connection::existing},
}};

std::uint16_t read_port(const source& input, const sdp_line& line, std::string_view digits) {
    const auto port = parse_decimal<std::uint16_t>(digits);
    if (!port) {
        input.refuse(line.text, "port {} is not a number from 0 to 65535", quote(digits));
    }
    return *port;
}

void append_line(std::string& copy, char type, std::span<const std::string_view> fields) {
    copy += type;
    char separator = '=';
    for (const auto field : fields) {
        copy += std::exchange(separator, ' ');
        copy += field;
    }
    copy += "\r\n";
}

// osip does not say where it failed, so what it would refuse is refused here, with the line.
void append_media(const source& input, const sdp_line& line, std::string& copy) {
    auto fields = fields_of(line);
    if (fields.size() < 3) {
        input.refuse(line.text, "{} is not m=<media> <port> <protocol> <format>", quote(line.text));
    }
    if (const auto slash = fields[1].find('/'); slash != std::string_view::npos) {
        if (slash == 0 || !parse_decimal<std::uint16_t>(fields[1].substr(slash + 1))) {
            input.refuse(line.text, "port {} is not <port>/<count>", quote(fields[1]));
        }
    }
    // Only the first format tells what is carried. A refused line may have none.
    fields.resize(4, "*");
    append_line(copy, 'm', fields);
}

void append_connection(const source& input, const sdp_section& section, std::string& copy) {
    for (const auto& line : section.lines) {
        if (line.type != 'c') {
            continue;
        }
        auto fields = fields_of(line);
        if (fields.size() != 3 || fields[2].starts_with('/')) {
            input.refuse(line.text, "{} is not c=IN <IP4 or IP6> <address>", quote(line.text));
        }
        if (&line == section.first('c')) {
            fields[2] = fields[2].substr(0, fields[2].find('/'));
            append_line(copy, 'c', fields);
        }
    }
}

void append_attributes(const sdp_section& section, std::string& copy) {
    for (const auto& line : section.lines) {
        if (const auto [name, value] = attribute_of(line); !name.empty()) {
            copy.append("a=").append(name).append(value.empty() ? "" : ":").append(value).append("\r\n");
        }
    }
}

// The lines that matter to the relay, in the order and spacing that osip insists on.
std::string normalised(const source& input, const sdp_layout& layout) {
    std::string copy = "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n";
    append_connection(input, layout.session, copy);
    copy += "t=0 0\r\n";
    append_attributes(layout.session, copy);
    for (const auto& section : layout.media) {
        append_media(input, section.lines.front(), copy);
        append_connection(input, section, copy);
        append_attributes(section, copy);
    }
    return copy;
}

media_kind kind_of(const osip::section& section) {
    const auto over = [&](std::string_view name) { return equals_ignoring_case(section.protocol, name); };
    if (equals_ignoring_case(section.media, "application") && over("udp") &&
        equals_ignoring_case(section.first_format, "MCDATA")) {
        return media_kind::tunnel;
    }
    if (equals_ignoring_case(section.media, "message") && (over("TCP/MSRP") || over("TCP/TLS/MSRP"))) {
        return media_kind::msrp;
    }
    return media_kind::other;
}

void apply_inheritable_attributes(const osip::section& section, media_line& media) {
    for (const auto& attribute : section.attributes) {
        for (const auto& [name, sends, receives] : directions) {
            if (equals_ignoring_case(attribute.name, name)) {
                media.sends = sends;
                media.receives = receives;
            }
        }
        for (const auto& [value, setup] : setups) {
            if (equals_ignoring_case(attribute.name, "setup") &&
                equals_ignoring_case(attribute.value, value)) {
                media.setup = setup;
            }
        }
        for (const auto& [value, connection] : connections) {
            if (equals_ignoring_case(attribute.name, "connection") &&
                equals_ignoring_case(attribute.value, value)) {
                media.connection = connection;
            }
        }
    }
}

std::optional<std::uint16_t> read_source_port(const source& input, const sdp_section& section) {
    std::optional<std::uint16_t> first;
    for (const auto& line : section.lines) {
        for (const auto digits : source_ports_of(line)) {
            first = first.value_or(read_port(input, line, digits));
        }
    }
    return first;
}

void check_connection(const source& input, const sdp_line& line, const osip::connection& connection,
                      bool is_literal) {
    const bool says_v6 = equals_ignoring_case(connection.address_type, "IP6");
    if (!equals_ignoring_case(connection.network, "IN") ||
        !(says_v6 || equals_ignoring_case(connection.address_type, "IP4"))) {
        input.refuse(line.text, "{} is not c=IN <IP4 or IP6> <address>", quote(line.text));
    }
    if (!is_literal && !is_host_name(connection.address)) {
        input.refuse(line.text, "{} is neither an IP address nor a host name", quote(connection.address));
    }
    if (is_literal && says_v6 != (connection.address.find(':') != std::string::npos)) {
        input.refuse(line.text, "c= says {} but {} is an {} address", says_v6 ? "IP6" : "IP4",
                     quote(connection.address), says_v6 ? "IPv4" : "IPv6");
    }
}

// A section as it lies in the input and as osip read it.
struct read_section {
    const sdp_section& layout;
    const osip::section& values;
};

std::optional<ip_address> read_address(const source& input, const read_section& session,
                                       const read_section& own, const media_line& media) {
    const auto& holder = own.values.first_connection ? own : session;
    const auto& connection = holder.values.first_connection;
    if (!connection) {
        // A tunnel with port 0 is not refused media: keyed GRE still needs its address.
        if (media.kind == media_kind::tunnel || (media.kind == media_kind::msrp && media.port != 0)) {
            const auto line = own.layout.lines.front().text;
            input.refuse(line, "{} has no address; add a c= line", quote(line));
        }
        return std::nullopt;
    }
    const auto address = parse_connection_address(connection->address);
    if (media.kind != media_kind::other) {
        check_connection(input, *holder.layout.first('c'), *connection, address.has_value());
    }
    return address;
}

media_line describe(const source& input, const read_section& session, const read_section& own) {
    const auto& line = own.layout.lines.front();
    media_line media{
        .kind = kind_of(own.values),
        .line_number = input.line_of(line.text),
        .port = read_port(input, line, own.values.port),
        .media = own.values.media,
        .protocol_and_format = own.values.protocol + " " + own.values.first_format,
    };
    media.address = read_address(input, session, own, media);
    apply_inheritable_attributes(session.values, media);
    apply_inheritable_attributes(own.values, media);
    if (media.kind == media_kind::msrp) {
        read_msrp_attributes(session.values, own.values, media);
    }
    if (media.kind == media_kind::tunnel) {
        media.source_port = read_source_port(input, own.layout);
    }
    return media;
}

}  // namespace

std::vector<media_line> describe_media(const source& input, const sdp_layout& layout) {
    const auto values = osip::parse_sdp(normalised(input, layout));
    if (!values || values->media.size() != layout.media.size()) {
        input.refuse(layout.session.lines.front().text, "the SDP that starts here is malformed");
    }
    const auto version = version_of(layout);
    std::vector<media_line> media;
    media.reserve(layout.media.size());
    for (std::size_t i = 0; i < layout.media.size(); ++i) {
        media.push_back(
            describe(input, {layout.session, values->session}, {layout.media[i], values->media[i]}));
        media.back().sdp_version = version ? std::optional(version->value) : std::nullopt;
    }
    return media;
}

}  // namespace mcrelay::body
