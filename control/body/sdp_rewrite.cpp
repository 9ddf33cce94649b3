#include "control/body/sdp_rewrite.hpp"

#include <algorithm>
#include <utility>

#include "common/text.hpp"
#include "control/body/ip_literal.hpp"
#include "control/body/own_sdp.hpp"

namespace mcrelay::body {
namespace {

std::string_view address_type_of(const ip_address& address) {
    return address.is_v4() ? "IP4" : "IP6";
}

std::string connection_text(const ip_address& address) {
    return fmt::format("IN {} {}", address_type_of(address), address.to_string());
}

bool is_hold(const sdp_line& connection) {
    const auto address = parse_connection_address(fields_of(connection).back());
    return address && address->is_unspecified();
}

bool is_one_of(const sdp_line& line, std::initializer_list<std::string_view> attributes) {
    const auto name = attribute_of(line).name;
    return std::ranges::any_of(attributes, [&](auto entry) { return equals_ignoring_case(name, entry); });
}

bool leads_round_the_relay(const sdp_line& line) {
    return is_one_of(line, {"candidate", "remote-candidates", "end-of-candidates", "ice-ufrag", "ice-pwd",
                            "ice-options", "ice-mismatch", "ice-lite", "ice-pacing", "altc"});
}

// A size that cannot be read tells the sender of no limit.
bool promises_more_than(std::optional<std::uint64_t> limit, const sdp_line& line) {
    return limit && is_one_of(line, {"max-size"}) &&
           parse_decimal<std::uint64_t>(trimmed(attribute_of(line).value)).value_or(UINT64_MAX) > *limit;
}

// The named attributes go whatever they hold, because a host name or a bare port leads past the relay too.
bool is_optional_and_revealing(const sdp_line& line) {
    constexpr std::string_view mandatory_types = "vosctm";
    if (mandatory_types.find(line.type) != std::string_view::npos) {
        return false;
    }
    return is_one_of(line, {"candidate", "remote-candidates", "rtcp", "altc", "source-filter", "path"}) ||
           holds_ip_literal(line.value);
}

class sdp_rewriter {
public:
    sdp_rewriter(const sdp_layout& layout, std::span<const media_line> media, const edits& wanted,
                 patches& changes)
        : layout_(layout), media_(media), wanted_(wanted), changes_(changes) {}

    void rewrite() {
        const auto shared = shared_address();
        auto session = layout_.session;
        if (ends_ice()) {
            for (const auto& line : session.lines) {
                if (leads_round_the_relay(line)) {
                    changes_.remove(spanning(line.previous_ending, line.text));
                }
            }
            std::erase_if(session.lines, leads_round_the_relay);
        }
        rewrite_lines(session, shared, 0);

        const auto* connection = layout_.session.first('c');
        const auto inherited = connection == nullptr ? std::nullopt : new_address_of(*connection, shared);
        for (std::size_t index = 0; index < media_.size(); ++index) {
            if (const auto edit = edit_of(index)) {
                rewrite_media(layout_.media[index], media_[index], *edit, inherited);
            }
        }
    }

private:
    // When hiding, media that the relay does not carry is refused.
    [[nodiscard]] std::optional<media_edit> edit_of(std::size_t index) const {
        if (has_own_edit(index)) {
            return wanted_.media[index];
        }
        return wanted_.hide_behind ? std::optional(media_edit{}) : std::nullopt;
    }

    [[nodiscard]] bool has_own_edit(std::size_t index) const {
        return index < wanted_.media.size() && wanted_.media[index];
    }

    // With the session's credentials the parties could still trickle candidates (RFC 8840). They stay
    // only for a line that the relay does not carry.
    [[nodiscard]] bool ends_ice() const {
        bool carries_any = false;
        for (std::size_t index = 0; index < media_.size(); ++index) {
            if (!edit_of(index) && media_[index].port != 0 &&
                std::ranges::any_of(layout_.media[index].lines, leads_round_the_relay)) {
                return false;
            }
            carries_any = carries_any || has_own_edit(index);
        }
        return carries_any;
    }

    // The new address, if all the lines in use that rely on the session's c= agree on one.
    [[nodiscard]] std::optional<ip_address> shared_address() const {
        std::optional<ip_address> shared;
        for (std::size_t index = 0; index < media_.size(); ++index) {
            const bool in_use = has_own_edit(index) || (media_[index].port != 0 && !wanted_.hide_behind);
            if (!in_use || layout_.media[index].first('c') != nullptr) {
                continue;
            }
            const auto address = edit_of(index).value_or(media_edit{}).address;
            if (!address || (shared && shared != address)) {
                return std::nullopt;
            }
            shared = address;
        }
        return shared;
    }

    [[nodiscard]] std::optional<ip_address> new_address_of(const sdp_line& connection,
                                                           const std::optional<ip_address>& asked) const {
        return asked || is_hold(connection) ? asked : wanted_.hide_behind;
    }

    void rewrite_media(const sdp_section& section, const media_line& media, const media_edit& edit,
                       const std::optional<ip_address>& inherited) {
        if (edit.port != media.port) {
            changes_.replace(fields_of(section.lines.front())[1], std::to_string(edit.port));
        }
        if (edit.address && edit.address != inherited && section.first('c') == nullptr) {
            insert_connection(section, *edit.address);
        }
        sdp_section rest;
        bool has_path = false;
        for (const auto& line : section.lines) {
            if (edit.msrp && is_one_of(line, {"path"}) && !std::exchange(has_path, true)) {
                changes_.replace(line.text, fmt::format("a=path:{}{}", edit.msrp->path,
                                                        attribute_lines(*edit.msrp, line.previous_ending)));
            } else if (leads_round_the_relay(line) ||
                       (edit.msrp && is_one_of(line, {"path", "setup", "fingerprint", "msrp-cema"}))) {
                changes_.remove(spanning(line.previous_ending, line.text));
            } else if (edit.msrp && promises_more_than(edit.msrp->max_size, line)) {
                changes_.replace(line.text, fmt::format("a=max-size:{}", *edit.msrp->max_size));
            } else {
                rest.lines.push_back(line);
            }
        }
        rewrite_lines(rest, edit.address, media.source_port ? edit.port : 0);
    }

    void rewrite_lines(const sdp_section& section, const std::optional<ip_address>& asked,
                       std::uint16_t source_port) {
        for (const auto& line : section.lines) {
            if (wanted_.hide_behind && is_optional_and_revealing(line)) {
                changes_.remove(spanning(line.previous_ending, line.text));
            } else if (line.type == 'c') {
                if (const auto address = new_address_of(line, asked)) {
                    replace_address(fields_of(line), *address);
                }
            } else if (line.type == 'a' && source_port != 0) {
                for (const auto digits : source_ports_of(line)) {
                    changes_.replace(digits, std::to_string(source_port));
                }
            } else if (wanted_.hide_behind) {
                hide_in_mandatory(line);
            }
        }
    }

    // RFC 8866 puts c= after m= and i=.
    void insert_connection(const sdp_section& section, const ip_address& address) {
        const bool titled = section.lines.size() > 1 && section.lines[1].type == 'i';
        const auto& predecessor = section.lines[titled ? 1 : 0];
        changes_.replace(end_of(predecessor.text),
                         fmt::format("{}c={}", predecessor.previous_ending, connection_text(address)));
    }

    // The fields are the network type, the address type and the address.
    void replace_address(std::span<const std::string_view> fields, const ip_address& address) {
        replace_keyword(fields[0], "IN");
        replace_keyword(fields[1], address_type_of(address));
        changes_.replace(fields[2], address.to_string());
    }

    void replace_keyword(std::string_view place, std::string_view keyword) {
        if (!equals_ignoring_case(place, keyword)) {
            changes_.replace(place, std::string(keyword));
        }
    }

    void hide_in_mandatory(const sdp_line& line) {
        if (line.type == 'o') {
            hide_origin(line);
        } else if (line.type == 's') {
            mask(line.value, "-");
        } else if (line.type == 't' || line.type == 'm') {
            for (const auto field : fields_of(line)) {
                mask(field, "0");
            }
        }
    }

    // Counted from the end, because user names with spaces occur.
    void hide_origin(const sdp_line& line) {
        constexpr std::size_t fields_after_name = 5;
        const auto fields = fields_of(line);
        if (fields.size() < fields_after_name) {
            changes_.replace(line.value, "- 0 0 " + connection_text(*wanted_.hide_behind));
            return;
        }
        const auto after_name = std::span(fields).last(fields_after_name);
        mask(trimmed(spanning(line.value, start_of(after_name[0]))), "-");
        mask(after_name[0], "0");
        mask(after_name[1], "0");
        replace_address(after_name.last(3), *wanted_.hide_behind);
    }

    void mask(std::string_view place, const char* neutral) {
        if (holds_ip_literal(place)) {
            changes_.replace(place, neutral);
        }
    }

    const sdp_layout& layout_;
    std::span<const media_line> media_;
    const edits& wanted_;
    patches& changes_;
};

}  // namespace

void rewrite_sdp(const sdp_layout& layout, std::span<const media_line> media, const edits& wanted,
                 patches& changes) {
    sdp_rewriter(layout, media, wanted, changes).rewrite();
}

void raise_version(const sdp_layout& layout, sdp_history& sent, patches& changes) {
    constexpr std::uint32_t furthest_step_back = 1024;
    const auto own = version_of(layout);
    if (!own) {
        return;
    }
    const auto version = static_cast<std::uint32_t>(own->value);
    const auto digest = changes.digest();
    if (sent.changes != 0) {
        const std::uint32_t steps_back = sent.version - version;
        // A 200 repeats the first answer, even after an UPDATE, and must not look newer than that did.
        if (steps_back > 0 && steps_back <= furthest_step_back) {
            return;
        }
        sent.raise += steps_back == 0 && digest != sent.changes ? 1 : 0;
    }
    sent.version = version;
    sent.changes = digest;
    if (sent.raise > 0) {
        changes.replace(own->digits, std::to_string(own->value + sent.raise));
    }
}

}  // namespace mcrelay::body
