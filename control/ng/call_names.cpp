#include "control/ng/call_names.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control::ng {
namespace {

struct tag_flags {
    std::optional<flag> from_tag;
    std::optional<flag> to_tag;
};

std::string plain(std::string_view text, std::string_view name) {
    if (printable(text) != text) {
        fail(error_kind::invalid_input, "{} {} is not plain text", name, quote(text));
    }
    return std::string(text);
}

std::string value_of(const flag& given, std::string_view name) {
    if (!given.value || given.is_list) {
        fail(error_kind::invalid_input, "{} needs one value", name);
    }
    return plain(*given.value, name);
}

bool sets_gates(command verb) {
    return verb == command::block || verb == command::unblock;
}

// Where Kamailio sends a message's To tag as the from-tag, which puts the offerer's tag first.
bool swaps_tags(command verb, bool is_response) {
    if (sets_gates(verb) || verb == command::remove) {
        return false;
    }
    return is_response != (verb == command::answer);
}

// Kamailio has chosen the tags without reading `rtpp-flags`. This chooses again, as it would have with them.
void apply_flag_string(fields& given, const tag_flags& stated, request& asked) {
    auto& ref = asked.offer.ref;
    const auto& [from_tag, to_tag] = stated;
    const bool is_directional = given.take_override("directional") || from_tag;
    const auto type = given.text("sip-message-type");
    const bool is_response = type ? type == "sip_reply" : asked.verb == command::answer;

    if (swaps_tags(asked.verb, is_response)) {
        std::swap(ref.from_tag, ref.to_tag);
    }
    if (given.take_override("force-answer")) {
        if (asked.verb != command::offer) {
            fail(error_kind::invalid_input, "force-answer is only for an offer");
        }
        asked.verb = command::answer;
    }
    if (from_tag) {
        ref.from_tag = value_of(*from_tag, "from-tag");
    }
    if (to_tag && to_tag->value) {
        ref.to_tag = value_of(*to_tag, "to-tag");
    } else if (!to_tag && asked.verb == command::remove) {
        ref.to_tag.clear();
    }
    if (!is_directional && swaps_tags(asked.verb, is_response)) {
        std::swap(ref.from_tag, ref.to_tag);
    }
    if (is_directional && sets_gates(asked.verb) && ref.from_tag.empty()) {
        fail(error_kind::invalid_input, "directional in rtpp-flags needs from-tag= to name the party");
    }
}

// These words of a script only tell Kamailio which Via to take the branch from.
std::string read_branch(fields& given) {
    constexpr auto choices =
        std::to_array<std::string_view>({"1", "2", "auto", "next", "auto-next", "extra", "auto-extra"});
    const auto stated = given.take_override("via-branch");
    const bool is_name = stated && stated->value && std::ranges::count(choices, *stated->value) == 0;
    return is_name ? value_of(*stated, "via-branch") : read_name(given, "via-branch");
}

}  // namespace

std::string read_name(fields& given, std::string_view name) {
    return plain(given.text(name).value_or(""), name);
}

std::string read_call_id(fields& given) {
    const auto stated = given.take_override("call-id");
    return stated ? value_of(*stated, "call-id") : read_name(given, "call-id");
}

void read_call_names(fields& given, request& asked) {
    auto& ref = asked.offer.ref;
    ref.call_id = read_call_id(given);
    ref.pass = read_name(given, "pass");
    ref.branch = read_branch(given);
    const tag_flags stated{given.take_override("from-tag"), given.take_override("to-tag")};
    ref.from_tag = read_name(given, "from-tag");
    ref.to_tag = read_name(given, "to-tag");
    if (given.has_flag_string()) {
        apply_flag_string(given, stated, asked);
    }
}

}  // namespace mcrelay::control::ng
