#include "control/session/message_legs.hpp"

#include <algorithm>
#include <array>

#include "common/error.hpp"
#include "common/msrp_uri.hpp"
#include "common/text.hpp"

namespace mcrelay::control {
namespace {

constexpr std::size_t longest_path = 1024;
constexpr std::size_t most_fingerprints = 8;

struct hash_function {
    std::string_view name;
    std::size_t bytes;
};

constexpr auto hash_functions = std::to_array<hash_function>(
    {{"sha-1", 20}, {"sha-224", 28}, {"sha-256", 32}, {"sha-384", 48}, {"sha-512", 64}});

std::string checked_path(const body::media_line& line) {
    if (line.path.empty() || line.path.size() > longest_path) {
        fail(error_kind::invalid_input, "line {}: MSRP needs an a=path of at most {} bytes", line.line_number,
             longest_path);
    }
    std::string path;
    for (std::string_view rest = line.path; !rest.empty();) {
        const auto uri = take_uri(rest);
        if (!msrp_uri::parse(uri)) {
            fail(error_kind::invalid_input, "line {}: {} in a=path is not like msrp://host:port/session;tcp",
                 line.line_number, quote(uri));
        }
        path.append(path.empty() ? "" : " ").append(uri);
    }
    return path;
}

// Those of other hash functions are left out (RFC 8122 section 5.1).
std::vector<std::string> checked_fingerprints(const body::media_line& line, const msrp_config& settings) {
    std::vector<std::string> usable;
    for (std::string_view digits : line.msrp.fingerprints) {
        const auto name = take_uri(digits);
        const auto* function = std::ranges::find_if(hash_functions, [&](const hash_function& known) {
            return equals_ignoring_case(known.name, name);
        });
        if (function == hash_functions.end()) {
            continue;
        }
        if (digits.size() != function->bytes * 3 - 1 ||
            digits.find_first_not_of("0123456789abcdefABCDEF:") != std::string_view::npos) {
            fail(error_kind::invalid_input, "line {}: {} is not a {} fingerprint", line.line_number,
                 quote(digits), function->name);
        }
        usable.push_back(fmt::format("{} {}", function->name, digits));
    }
    if (usable.size() > most_fingerprints) {
        fail(error_kind::invalid_input, "line {}: more than {} fingerprints", line.line_number,
             most_fingerprints);
    }
    if (usable.empty() && settings.ca.empty() && settings.require_client_certificate) {
        fail(error_kind::wrong_state,
             "line {}: TLS needs an a=fingerprint of SHA-1 to SHA-512, since the relay has no msrp.ca "
             "and msrp.require_client_certificate is on",
             line.line_number);
    }
    return usable;
}

// RFC 6761 section 6.4 reserves .invalid, which clients that have no name use.
bool can_be_looked_up(std::string_view name) {
    constexpr std::string_view reserved = ".invalid";
    name.remove_suffix(name.ends_with('.') ? 1 : 0);
    return !name.empty() &&
           !equals_ignoring_case(name.substr(name.size() - std::min(name.size(), reserved.size())), reserved);
}

// With CEMA an address in c= takes the place of the first URI (RFC 6714 section 4.2).
bool goes_by_media_line(const body::media_line& line) {
    return line.cema && line.address;
}

std::optional<named_peer> listening_name(const body::media_line& line) {
    const auto name = host_name_of(line.path);
    if (goes_by_media_line(line) || !can_be_looked_up(name)) {
        return std::nullopt;
    }
    return named_peer{std::string(name), msrp_uri::parse(first_uri(line.path))->port.value_or(line.port)};
}

// c= and m= name the endpoint (RFC 4975 section 8.1), which is not the first hop if it is behind a relay.
// Some such endpoints put their relay there instead.
bool media_line_is_first_hop(const body::media_line& line) {
    const auto first = msrp_uri::parse(first_uri(line.path)).value();
    const auto endpoint = ip_address::parse(msrp_uri::parse(last_uri(line.path))->host);
    return first_uri(line.path) == last_uri(line.path) ||
           (first.port == line.port && endpoint && endpoint != line.address);
}

std::optional<ip_endpoint> listening_place(const body::media_line& line, const local_addresses& locals) {
    const auto next_hop = msrp_uri::parse(first_uri(line.path)).value();
    const auto named = goes_by_media_line(line) ? std::nullopt : ip_address::parse(next_hop.host);
    const auto address = named ? named : line.address;
    if (!address || address->is_unspecified() ||
        !(named || goes_by_media_line(line) || media_line_is_first_hop(line))) {
        return std::nullopt;
    }
    const auto own = locals.find_named(*address);
    return ip_endpoint{own ? locals[*own].address : *address,
                       named ? next_hop.port.value_or(line.port) : line.port};
}

std::optional<ip_address> source_in(ip_family family, const ip_address& usual, const draft& change) {
    if (family == usual.family()) {
        return usual;
    }
    const auto& kernel = change.settings.msrp.addresses;
    if (const auto found = std::ranges::find(kernel, family, &ip_address::family); found != kernel.end()) {
        return *found;
    }
    const auto own = kernel.empty() ? change.locals.find(usual) : std::nullopt;
    const auto other = own ? change.locals.first_of(change.locals[*own].interface, family) : std::nullopt;
    return other ? std::optional(change.locals[*other].address) : std::nullopt;
}

// It follows the version in o=, so a refresh with unchanged SDP asks for nothing.
std::uint32_t connection_request_in(const body::media_line& line) {
    const auto version = static_cast<std::uint32_t>(line.sdp_version.value_or(0));
    return line.connection == body::tcp_connection::fresh ? version << 1U | 1U : 0;
}

// Throws for a place that the relay must not or cannot connect to.
ip_address source_towards(const ip_endpoint& remote, const ip_address& usual, const draft& change) {
    const auto& [address, port] = remote;
    const auto& settings = change.settings.msrp;
    const bool is_own = change.locals.find(address) || std::ranges::count(settings.addresses, address) > 0;
    if (!settings.may_connect_to(address) ||
        (is_own && port != settings.port && !settings.allow_local_peers)) {
        fail(error_kind::invalid_input,
             "the relay does not connect to {}: it is loopback, link-local, multicast or the relay's own",
             remote.to_string());
    }
    const auto source = source_in(address.family(), usual, change);
    if (!source) {
        fail(error_kind::wrong_state, "the relay has no {} address from which to connect to {}",
             name_of(address.family()), address.to_string());
    }
    return *source;
}

}  // namespace

message_party party_of(const body::media_line& line, const draft& change) {
    return {.path = checked_path(line),
            .fingerprints =
                line.msrp.tls ? checked_fingerprints(line, change.settings.msrp) : std::vector<std::string>(),
            .listens_at = listening_place(line, change.locals),
            .setup = line.setup,
            .tls = line.msrp.tls,
            .cema = line.cema,
            .sends = line.sends,
            .receives = line.receives,
            .listens_by_name = listening_name(line),
            .connection_request = connection_request_in(line)};
}

void check_file_size(const body::description& contents, side author, const session& current) {
    const auto& limits = current.limits;
    const std::string type = contents.info ? contents.info->request_type : "";
    const bool is_group = type.starts_with("group-") || type.starts_with("adhoc-group-") ||
                          (current.hosted && current.hosted->kind == hosting_kind::group);
    for (const auto& line : contents.media) {
        const auto size = line.port == 0 ? 0 : line.msrp.transfer_size.value_or(0);
        const auto volume = std::min(limits.bytes, limits.bytes_from[line.sends ? author : opposite(author)]);
        if (size <= std::min(limits.message_bytes, volume)) {
            continue;
        }
        using enum mcdata_warning;
        const auto warnings = size <= limits.message_bytes ? std::array{request_size, group_request_size}
                              : type.find("-sds") != std::string::npos
                                  ? std::array{message_size, group_message_size}
                                  : std::array{file_size, group_file_size};
        throw error(error_kind::over_limit,
                    fmt::format("line {}: the file has {} bytes, and the limit is {}", line.line_number, size,
                                std::min(limits.message_bytes, volume)),
                    warnings[is_group ? 1 : 0]);
    }
}

relay_end end_at(local_index facing, const draft& change) {
    const auto& [address, advertised, interface] = change.locals[facing];
    const auto& settings = change.settings.msrp;
    if (settings.addresses.empty()) {
        return {address, {advertised, settings.port}};
    }
    const auto alike = std::ranges::find(settings.addresses, address.family(), &ip_address::family);
    const auto& kernel = alike != settings.addresses.end() ? *alike : settings.addresses.front();
    return {kernel, {kernel, settings.port}};
}

// RFC 4975 section 14.1 asks for 80 bits, and RFC 8445 section 5.3 for 128 in a password.
std::string new_token(draft& change) {
    std::string token;
    for (int word = 0; word < 4; ++word) {
        token += fmt::format("{:08x}", change.held.random());
    }
    return token;
}

std::string uri_of(const relay_end& end, bool tls) {
    return make_msrp_uri(tls, end.advertised, end.token);
}

// A client behind a NAT can only connect, so the relay listens where it has the choice. But it keeps
// the role that it has, or the party would open a second connection.
bool connects_to_offerer(const message_party& party, const message_leg_rules* earlier) {
    return party.setup == body::tcp_setup::passive ||
           (party.setup == body::tcp_setup::actpass && earlier != nullptr && earlier->is_dialled() &&
            earlier->connect_to == party.listens_at && earlier->party_path == party.path);
}

bool connects_to_answerer(const message_party& party) {
    return party.setup != body::tcp_setup::active;
}

message_leg_rules leg_for(const message_party& party, const relay_end& end, std::string shown_path,
                          bool relay_connects, const message_leg_rules* earlier, draft& change) {
    message_leg_rules leg{.id = earlier != nullptr ? earlier->id : ++change.next.flow_count,
                          .party_path = party.path,
                          .shown_path = std::move(shown_path),
                          .local = end.local,
                          .tls = party.tls,
                          .fingerprints = party.fingerprints,
                          .connection_request = party.connection_request};
    if (!relay_connects) {
        return leg;
    }
    if (!party.listens_at && !party.listens_by_name) {
        fail(error_kind::invalid_input,
             "the relay must connect to {}, and neither that nor c= gives its IP address or host name",
             quote(first_uri(party.path)));
    }
    if (party.tls && party.fingerprints.empty() && change.settings.msrp.ca.empty()) {
        fail(
            error_kind::wrong_state,
            "the relay must connect to {}, and cannot check its certificate without a=fingerprint or msrp.ca",
            quote(first_uri(party.path)));
    }
    leg.connect_to = party.listens_at;
    leg.connect_by_name = party.listens_by_name;
    if (leg.connect_to) {
        leg.local = source_towards(*leg.connect_to, end.local, change);
    }
    if (leg.connect_by_name) {
        leg.connect_by_name->other_local =
            source_in(leg.local.is_v4() ? ip_family::v6 : ip_family::v4, end.local, change);
    }
    return leg;
}

body::media_edit offer_edit(const relay_end& end, std::string path, bool tls, bool cema,
                            const draft& change) {
    const auto limit = change.next.limits.message_bytes;
    return {end.advertised.address, end.advertised.port,
            body::msrp_edit{std::move(path), body::tcp_setup::actpass, tls ? change.fingerprint : "", cema,
                            limit == unlimited ? std::nullopt : std::optional(limit)}};
}

body::media_edit answer_edit(const relay_end& end, const message_leg_rules& leg, bool cema,
                             const draft& change) {
    auto edit = offer_edit(end, leg.shown_path, leg.tls, cema, change);
    edit.msrp->setup = leg.is_dialled() ? body::tcp_setup::active : body::tcp_setup::passive;
    return edit;
}

}  // namespace mcrelay::control
