#include "control/ng/request.hpp"

#include <algorithm>
#include <array>
#include <span>

#include <fmt/format.h>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/ng/call_names.hpp"
#include "control/ng/fields.hpp"

namespace mcrelay::control::ng {
namespace {

// Each in the order of its enum.
constexpr std::array<std::string_view, 7> command_names{"ping",   "offer",       "answer",       "query",
                                                        "delete", "block media", "unblock media"};
constexpr std::array<std::string_view, 8> method_names{"ng.ping",          "ng.offer",  "ng.answer",
                                                       "ng.query",         "ng.delete", "ng.block_media",
                                                       "ng.unblock_media", "ng.unknown"};
constexpr std::array<std::string_view, 2> format_words{"keyed-gre", "gre-in-udp"};
constexpr std::array<std::string_view, 2> family_words{"ipv4", "ipv6"};
constexpr std::array<std::string_view, 2> sdp_family_words{"IP4", "IP6"};
constexpr std::array<std::string_view, 3> latching_words{"off", "any-source", "signalling-address"};
constexpr std::array<std::string_view, 3> port_policy_words{"follow", "zero", "assign"};

struct party_flags {
    std::string_view interface, format, family, latching, expected_address, hide_topology, user;
};

constexpr party_flags offerer_flags{"from-interface", "from-format",           "from-family",
                                    "from-latching",  "from-expected-address", "from-hide-topology",
                                    "from-user"};
constexpr party_flags answerer_flags{"to-interface",        "to-format",        "to-family", "to-latching",
                                     "to-expected-address", "to-hide-topology", "to-user"};

std::string read_text(fields& given, std::string_view name) {
    return std::string(given.text(name).value_or(""));
}

template <typename Enum>
std::optional<Enum> read_choice(fields& given, std::string_view name,
                                std::span<const std::string_view> words) {
    const auto text = given.text(name);
    if (!text) {
        return std::nullopt;
    }
    const auto found = std::ranges::find(words, *text);
    if (found == words.end()) {
        fail(error_kind::invalid_input, "{} {} is not one of {}", name, quote(*text), fmt::join(words, ", "));
    }
    return static_cast<Enum>(found - words.begin());
}

std::optional<std::uint32_t> read_key(fields& given, std::string_view name) {
    const auto text = given.text(name);
    const auto key = text ? parse_decimal<std::uint32_t>(*text) : std::nullopt;
    if (text && !key) {
        fail(error_kind::invalid_input, "{} {} is not a number from 0 to 4294967295", name, quote(*text));
    }
    return key;
}

ip_address address_in(std::string_view text, std::string_view name) {
    const auto address = ip_address::parse(text);
    if (!address || address->is_unspecified()) {
        fail(error_kind::invalid_input, "{} {} is not an IP address", name, quote(text));
    }
    return *address;
}

std::optional<ip_address> read_address(fields& given, std::string_view name) {
    const auto text = given.text(name);
    return text ? std::optional(address_in(*text, name)) : std::nullopt;
}

// A script's `received-from=ADDRESS` comes alone, or from Kamailio 5.6 beside the list that it overrides.
std::optional<ip_address> read_received_from(fields& given) {
    const auto source = given.list("received-from");
    std::vector<std::string_view> listed;
    std::vector<std::string_view> stated;
    for (std::size_t index = 0; index < source.size(); ++index) {
        const auto word = source[index];
        if ((word == "IP4" || word == "IP6" || word == "?") && ++index < source.size()) {
            // Kamailio writes "?" for a message that came from no address.
            listed.push_back(word == "?" ? word : source[index]);
        } else {
            stated.push_back(word);
        }
    }
    if (listed.size() > 1 || stated.size() > 1) {
        fail(error_kind::invalid_input, "received-from must be one list of a family and an address");
    }
    const auto& chosen = stated.empty() ? listed : stated;
    return chosen.empty() || chosen[0] == "?" ? std::nullopt
                                              : std::optional(address_in(chosen[0], "received-from"));
}

std::optional<ip_address> read_signalling_address(fields& given) {
    const auto stated = read_address(given, "signalling-address");
    return stated ? stated : read_received_from(given);
}

void read_limits(fields& given, request& asked) {
    const auto read = [&](std::string_view name, auto parse) -> std::optional<std::uint64_t> {
        const auto text = given.text(name);
        if (!text) {
            return std::nullopt;
        }
        asked.has_limits = true;
        try {
            return parse(*text);
        } catch (const error& refusal) {
            fail(refusal.kind(), "{}: {}", name, refusal.what());
        }
    };
    asked.offer.limits = {
        .bytes = read("max-bytes", parse_bytes),
        .bytes_from = {read("max-bytes-from-caller", parse_bytes),
                       read("max-bytes-from-callee", parse_bytes)},
        .time_ms = read("max-time", parse_time_ms),
        .message_bytes = read("max-message-bytes", parse_bytes),
        .rate = read("max-rate", parse_bit_rate),
        .rate_from = {read("max-rate-from-caller", parse_bit_rate),
                      read("max-rate-from-callee", parse_bit_rate)},
    };
    // Ignored like other unknown flags, a misspelt limit would be no limit.
    if (const auto unknown = given.first_unread("max-")) {
        fail(error_kind::invalid_input, "there is no limit {}", quote(*unknown));
    }
}

party_options read_party(fields& given, const party_flags& names) {
    return {
        .interface = read_text(given, names.interface),
        .format = read_choice<transport>(given, names.format, format_words),
        .family = read_choice<ip_family>(given, names.family, family_words),
        .latch = read_choice<latching>(given, names.latching, latching_words),
        .expected_address = read_address(given, names.expected_address),
        .hide_topology = given.has_word(names.hide_topology) ? std::optional(true) : std::nullopt,
        .user = read_name(given, names.user),
    };
}

void read_parties(fields& given, offer_request& offer) {
    offer.offerer = read_party(given, offerer_flags);
    offer.answerer = read_party(given, answerer_flags);
    offer.offerer.signalling_address = read_signalling_address(given);

    if (const auto family = read_choice<ip_family>(given, "address-family", sdp_family_words)) {
        if (offer.answerer.family) {
            fail(error_kind::invalid_input, "give either address-family or to-family");
        }
        offer.answerer.family = family;
    }
    const auto direction = given.list("direction");
    if (direction.empty()) {
        return;
    }
    if (direction.size() > 2 || !offer.offerer.interface.empty() || !offer.answerer.interface.empty()) {
        fail(error_kind::invalid_input, "direction names two interfaces, and each can be named only once");
    }
    offer.offerer.interface = direction[0];
    offer.answerer.interface = direction.size() == 2 ? direction[1] : "";
}

void choose_if(bool is_asked, variant action, request& asked) {
    if (is_asked && std::exchange(asked.action, action) != variant::plain) {
        fail(error_kind::invalid_input,
             "give only one of pre-establish, member, attach-leg, rollback, remove-member and detach");
    }
}

// An empty value counts as given, so that an unset variable in a script cannot end a whole group.
void read_action(fields& given, request& asked) {
    const bool is_offer = asked.verb == command::offer;
    const bool is_delete = asked.verb == command::remove;
    const bool has_member = given.text("member").has_value();
    asked.member = read_name(given, "member");
    if (!is_delete && given.text("attach-leg")) {
        asked.action = variant::attach;
        asked.leg = {.call_id = read_name(given, "attach-leg"), .from_tag = read_name(given, "leg-from-tag")};
    }
    if (is_offer) {
        choose_if(has_member && asked.action != variant::attach, variant::add_member, asked);
        choose_if(given.has_word("pre-establish"), variant::pre_establish, asked);
        return;
    }
    choose_if(is_delete && has_member, variant::remove_member, asked);
    if (given.text("remove-member")) {
        choose_if(true, variant::remove_member, asked);
        asked.member = read_name(given, "remove-member");
    }
    choose_if(given.has_word("rollback"), variant::roll_back, asked);
    choose_if(given.has_word("detach"), variant::detach, asked);
}

void read_body(fields& given, request& asked) {
    const auto body = given.text("sdp");
    if (!body && asked.action != variant::attach) {
        fail(error_kind::invalid_input, "the request has no sdp");
    }
    asked.offer.body = body.value_or("");
    asked.offer.content_type = read_text(given, "content-type");
}

void require_known_command(fields& given, command verb) {
    const auto name = given.text("command");
    if (!name) {
        fail(error_kind::invalid_input, "the request has no command");
    }
    if (verb == command::unknown) {
        fail(error_kind::unsupported, "command {} is not supported; mcrelay serves {}", quote(*name),
             fmt::join(command_names, ", "));
    }
}

std::string_view text_at(const bencode::value& message, std::string_view key) {
    const auto found =
        std::ranges::find_if(message.items, [&](const auto& item) { return is_named(item.key, key); });
    return found == message.items.end() ? std::string_view() : found->text;
}

}  // namespace

command command_of(const bencode::value& message) {
    const auto given = text_at(message, "command");
    const auto is_given = [&](std::string_view name) { return is_named(given, name); };
    return static_cast<command>(std::ranges::find_if(command_names, is_given) - command_names.begin());
}

std::string call_id_of(const bencode::value& message) {
    try {
        fields given(message);
        return read_call_id(given);
    } catch (const error&) {
        return std::string(text_at(message, "call-id"));
    }
}

std::string_view method_of(command verb) {
    return method_names[static_cast<std::size_t>(verb)];
}

request decode(const bencode::value& message) {
    fields given(message);
    request asked{.verb = command_of(message)};
    require_known_command(given, asked.verb);
    auto& offer = asked.offer;
    read_call_names(given, asked);
    read_limits(given, asked);
    offer.priority = read_choice<priority_class>(given, "priority", priority_names);
    offer.resource_priority = read_text(given, "resource-priority");
    offer.starts_group = given.has_word("group");
    asked.gre_key = read_key(given, "gre-key");
    asked.relay_gre_key = read_key(given, "relay-gre-key");

    if (asked.verb == command::offer) {
        read_action(given, asked);
        read_body(given, asked);
        read_parties(given, offer);
        asked.knows_load_limit = std::ranges::any_of(
            given.list("supports"), [](std::string_view each) { return is_named(each, "load limit"); });
        offer.ports = read_choice<port_policy>(given, "port-policy", port_policy_words);
    } else if (asked.verb == command::answer) {
        read_body(given, asked);
        offer.answerer.signalling_address = read_signalling_address(given);
        offer.answerer.user = read_name(given, answerer_flags.user);
        asked.is_final = given.has_word("final");
    } else if (asked.verb == command::query || asked.verb == command::remove) {
        read_action(given, asked);
        if (asked.action == variant::attach) {
            offer.offerer.user = read_name(given, offerer_flags.user);
        }
    }
    return asked;
}

}  // namespace mcrelay::control::ng
