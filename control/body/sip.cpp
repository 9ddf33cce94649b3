#include "control/body/sip.hpp"

#include <utility>

#include "common/text.hpp"
#include "control/body/osip.hpp"

namespace mcrelay::body {
namespace {

constexpr header_name call_id_header{"Call-ID", "i"};
constexpr header_name from_header{"From", "f"};
constexpr header_name to_header{"To", "t"};

// 0 for a request.
std::optional<int> status_of(const source& input, std::string_view start_line) {
    constexpr std::string_view version = "SIP/2.0";
    const auto first = take_word(start_line);
    const auto second = take_word(start_line);
    if (equals_ignoring_case(first, version)) {
        const auto status = parse_decimal<unsigned>(second).value_or(0);
        if (status < 100 || status > 699) {
            input.refuse(second, "SIP status {} is not a number from 100 to 699", quote(second));
        }
        return static_cast<int>(status);
    }
    if (is_token(first) && equals_ignoring_case(trimmed(start_line), version)) {
        return 0;
    }
    return std::nullopt;
}

std::string_view required(const header_block& headers, const header_name& name) {
    const auto value = headers.find(name);
    if (!value || value->empty()) {
        fail(error_kind::invalid_input, "the SIP message has no {}", name.full);
    }
    return *value;
}

osip::party party_of(const source& input, const header_block& headers, const header_name& name) {
    const auto value = required(headers, name);
    auto party = osip::parse_party(value);
    if (!party) {
        input.refuse(value, "{} {} is not a SIP address", name.full, quote(value));
    }
    return std::move(*party);
}

// The header can have a SIP URI and a telephone number (RFC 3325 section 9.1), and the first is the user.
std::string asserted_uri_in(std::string_view values) {
    std::string found;
    char closing = 0;
    for (std::size_t start = 0, at = 0; at <= values.size(); ++at) {
        if (at == values.size() || (closing == 0 && values[at] == ',')) {
            const auto party = osip::parse_party(trimmed(values.substr(start, at - start)));
            if (party && (found.empty() || found.starts_with("tel:"))) {
                found = party->uri;
            }
            start = at + 1;
        } else if (closing == '"' && values[at] == '\\') {
            at += at + 1 < values.size() ? 1 : 0;
        } else if (values[at] == closing) {
            closing = 0;
        } else if (closing == 0 && (values[at] == '"' || values[at] == '<')) {
            closing = values[at] == '"' ? '"' : '>';
        }
    }
    return found;
}

// A length that stops short of real content is refused too, or that content would pass unedited.
std::string_view body_of(const source& input, const header_block& headers) {
    const auto content = headers.content();
    const auto length = headers.length();
    if (!length) {
        return content;
    }
    if (length->value > content.size() || !trimmed(content.substr(length->value)).empty()) {
        input.refuse(length->digits,
                     "Content-Length is {} but the body has {} bytes; correct it or leave it out",
                     length->value, content.size());
    }
    return content.substr(0, length->value);
}

}  // namespace

std::optional<sip_message> read_sip(const source& input, std::string_view text) {
    text = from_first_word(text);
    const auto status = status_of(input, take_line(text));
    if (!status) {
        return std::nullopt;
    }
    header_block headers(input, text);
    const auto call_id = required(headers, call_id_header);
    auto from = party_of(input, headers, from_header);
    auto to = party_of(input, headers, to_header);
    const auto sequence = headers.joined("CSeq");
    sip_summary summary{
        .call_id = std::string(call_id),
        .from_tag = std::move(from.tag),
        .to_tag = std::move(to.tag),
        .status = *status,
        .from_uri = std::move(from.uri),
        .to_uri = std::move(to.uri),
        .asserted_uri = asserted_uri_in(headers.joined("P-Asserted-Identity")),
        .leaves_forks_ringing = sequence.ends_with("PRACK") || sequence.ends_with("UPDATE"),
    };
    const auto body = body_of(input, headers);
    return sip_message{std::move(summary), std::move(headers), body};
}

}  // namespace mcrelay::body
