#include "control/session/parties.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control {

void change_party(party_settings& party, const party_options& options, const config& settings) {
    if (!options.interface.empty()) {
        const auto found = std::ranges::find(settings.interfaces, options.interface, &interface_config::name);
        if (found == settings.interfaces.end()) {
            fail(error_kind::invalid_input, "no interface is named {}", quote(options.interface));
        }
        party.interface = static_cast<interface_index>(found - settings.interfaces.begin());
    }
    party.format = options.format ? options.format : party.format;
    party.family = options.family ? options.family : party.family;
    party.latch = options.latch.value_or(party.latch);
    party.signalling_address = options.signalling_address.value_or(party.signalling_address);
    party.hide_topology = options.hide_topology.value_or(party.hide_topology);
}

party_media media_of(const body::media_line& line, const local_addresses& locals) {
    if (!line.address) {
        fail(error_kind::invalid_input,
             "line {}: the media's address is a host name, and the relay needs a number", line.line_number);
    }
    const bool on_hold = line.address->is_unspecified();
    if (!on_hold && !line.address->is_routable_unicast()) {
        fail(error_kind::invalid_input, "line {}: the media's address {} is not a routable unicast address",
             line.line_number, line.address->to_string());
    }
    const auto own = locals.find_named(*line.address);
    return {
        .address = own ? locals[*own].address : *line.address,
        .path_digest = static_cast<std::uint32_t>(std::hash<std::string>{}(line.path)),
        .port = line.port,
        .source_port = line.source_port.value_or(0),
        .sends = line.sends,
        .receives = line.receives && !on_hold,
        .connection_request = static_cast<std::uint8_t>(line.connection == body::tcp_connection::fresh
                                                            ? line.sdp_version.value_or(0) % UINT8_MAX + 1
                                                            : 0),
    };
}

local_index local_on(interface_index interface, ip_family family, const draft& change) {
    const auto local = change.locals.first_of(interface, family);
    if (!local) {
        fail(error_kind::wrong_state, "interface {} has no {} address",
             quote(change.settings.interfaces[interface].name), name_of(family));
    }
    return *local;
}

local_index local_like(interface_index interface, ip_family preferred, const draft& change) {
    const auto local = change.locals.first_of(interface, preferred);
    return local ? *local
                 : local_on(interface, preferred == ip_family::v4 ? ip_family::v6 : ip_family::v4, change);
}

bool hides_topology(const draft& change, side receiver, local_index facing) {
    return change.next.parties[receiver].hide_topology ||
           change.settings.interfaces[change.locals[facing].interface].hide_topology;
}

std::optional<latch_rules> latch_for(const party_settings& party, const ip_address& address,
                                     std::uint32_t epoch) {
    switch (party.latch) {
    case latching::off:
        return std::nullopt;
    case latching::any_source:
        return latch_rules{{}, epoch};
    case latching::signalling_address:
        break;
    }
    const auto& signalling = party.signalling_address;
    const bool is_usable = !signalling.is_unspecified() && signalling.family() == address.family();
    return latch_rules{is_usable ? signalling : address, epoch};
}

void fail_unnamed_pass(const body::media_line& line) {
    fail(error_kind::wrong_state,
         "line {}: this offer came from this session itself; name each pass of the call through the relay",
         line.line_number);
}

const stream* stream_at(const dialog* fork, std::size_t position, body::media_kind kind) {
    if (fork == nullptr) {
        return nullptr;
    }
    const auto found = std::ranges::find(fork->streams, position, &stream::position);
    const bool same_kind =
        found != fork->streams.end() &&
        (found->flow.legs[caller].carrier == transport::tcp) == (kind == body::media_kind::msrp);
    return same_kind ? &*found : nullptr;
}

}  // namespace mcrelay::control
