// SDP, multipart, SIP and mcdata-info: read, rewritten, and read again as the next hop would.
// An input is a byte of choices, a content type, a mark and the body.
#include <algorithm>
#include <utility>

#include "control/body/bounds.hpp"
#include "control/body/message.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

enum body_choice : std::uint8_t {
    use_ipv6 = 1,
    hide = 2,
    set_key = 4,
    remove_key = 8,
    relay_messages = 16,
    skip_first_line = 32,
    mix_families = 64,
};

ip_address relay_address(bool is_ipv6) {
    return *ip_address::parse(is_ipv6 ? "2001:db8::77" : "203.0.113.77");
}

body::edits edits_for(const body::description& given, std::uint8_t choices) {
    body::edits wanted{.key = (choices & set_key) != 0      ? body::key_edit::set
                              : (choices & remove_key) != 0 ? body::key_edit::remove
                                                            : body::key_edit::keep,
                       .gre_key = 4'000'000'000};
    bool is_ipv6 = (choices & use_ipv6) != 0;
    if ((choices & hide) != 0) {
        wanted.hide_behind = relay_address(is_ipv6);
    }
    for (const auto& line : given.media) {
        auto& edit = wanted.media.emplace_back();
        if (line.kind == body::media_kind::other ||
            ((choices & skip_first_line) != 0 && wanted.media.size() == 1)) {
            continue;
        }
        edit = {.address = relay_address(is_ipv6),
                .port = static_cast<std::uint16_t>(20'000 + wanted.media.size())};
        if ((choices & relay_messages) != 0 && !line.path.empty()) {
            edit->msrp = {.path = "msrp://relay.example:2855/token;tcp", .setup = body::tcp_setup::passive};
        }
        is_ipv6 = is_ipv6 != ((choices & mix_families) != 0);
    }
    return wanted;
}

void check_media(const body::media_line& before, const body::media_line& after,
                 const std::optional<body::media_edit>& edit, bool hides) {
    if (!edit) {
        require(after.port == (hides ? 0 : before.port), "a line that is not carried keeps its port");
        require(hides || before.port == 0 || after.address == before.address,
                "a line that is not carried keeps its address");
        return;
    }
    require(after.kind == before.kind, "a line keeps its kind");
    require(after.address == edit->address && after.port == edit->port, "a carried line names the relay");
    // Hiding removes any optional line with an address in it, even a=sendonly:192.0.2.1.
    require(hides || (after.sends == before.sends && after.receives == before.receives),
            "a line keeps its direction");
    require(!after.source_port || after.source_port == edit->port, "the source port is the relay's");
    require(!after.msrp.has_usable_candidate, "no candidate leads round the relay");
    require(!edit->msrp || (after.path == edit->msrp->path && after.setup == edit->msrp->setup),
            "a relayed line has the relay's path and role");
}

void check_rewrite(const body::description& before, const body::description& after,
                   const body::edits& wanted) {
    require(after.media.size() == before.media.size(), "a rewrite keeps every media line");
    for (std::size_t index = 0; index < after.media.size(); ++index) {
        check_media(before.media[index], after.media[index], wanted.media[index],
                    wanted.hide_behind.has_value());
    }
    if (wanted.key == body::key_edit::set) {
        require(after.gre_key == wanted.gre_key || (!before.gre_key && !after.gre_key),
                "the only key is the relay's");
    } else {
        require(after.gre_key == (wanted.key == body::key_edit::keep ? before.gre_key : std::nullopt),
                "the key is kept or removed as asked");
    }
}

// The relay's lines and elements can take a body past a limit that it was just within.
bool is_near_a_limit(std::string_view output) {
    return output.size() > body::max_input_bytes ||
           std::cmp_greater(
               std::ranges::count_if(output, [](char each) { return each == '\n' || each == '\r'; }),
               body::max_sdp_lines);
}

bool run_body(std::string_view input) {
    const auto choices = take_byte(input);
    const exact_copy type(take_part(input));
    const auto given = unless_refused([&] { return body::message(std::string(input), type.view()); });
    if (!given) {
        return false;
    }
    require(given->rewritten({}) == input, "without edits a body comes back as it was");
    const auto wanted = edits_for(given->contents(), choices);
    const auto output = unless_refused([&] { return given->rewritten(wanted); });
    if (!output || is_near_a_limit(*output)) {
        return false;
    }
    check_rewrite(given->contents(), body::message(*output, type.view()).contents(), wanted);
    return true;
}

std::vector<std::string> body_seeds() {
    const auto tunnel = with_crlf(R"(v=0
o=alice 1 2 IN IP4 192.0.2.10
s=-
c=IN IP4 192.0.2.10
t=0 0
m=application 5000 udp MCDATA
i=data
a=fmtp:MCDATA mcdata-ipconn-s-port=5002
a=sendonly
m=audio 4000 RTP/AVP 0
a=rtcp:4001 IN IP4 192.0.2.10
)");
    const std::string messages = R"(v=0
o=- 1 1 IN IP6 2001:db8::10
s=2001:db8::10
t=0 0
a=ice-ufrag:name
a=ice-pwd:passwordpasswordpassword
a=ice-lite
m=message 7394 TCP/TLS/MSRP *
c=IN IP6 2001:db8::10
a=path:msrps://[2001:db8::10]:7394/s1;tcp
a=setup:actpass
a=msrp-cema
a=fingerprint:sha-256 AB:CD
a=accept-types:text/plain
a=file-selector:name:"a b" type:text/plain size:100
a=file-range:1-50
a=file-transfer-id:f1
a=candidate:1 1 TCP 1 2001:db8::10 9 typ host tcptype active
)";
    const std::string info = R"(<?xml version="1.0" encoding="UTF-8"?>
<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params><request-type>one-to-one-sds</request-type>
<emergency-ind><mcdataBoolean>true</mcdataBoolean></emergency-ind><imminentperil-ind>0</imminentperil-ind>
<anyExt><pre-established-session-ind>true</pre-established-session-ind>
<gre-tunnel-key> 1<!-- c -->&#50;<![CDATA[3]]> </gre-tunnel-key></anyExt></mcdata-Params></mcdatainfo>)";
    const std::string info_type = "application/vnd.3gpp.mcdata-info+xml";
    const auto parts = fmt::format(
        "--b\r\nContent-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{}\r\n"
        "--b\r\nContent-Type: multipart/related; boundary=\"in\"\r\n\r\n"
        "--in\r\nc: {};charset=utf-8\r\nContent-Transfer-Encoding: 8bit\r\n\r\n{}\r\n--in--\r\n--b--\r\n",
        tunnel.size(), tunnel, info_type, info);
    const auto names =
        with_crlf("Call-ID: c1\nFrom: \"A\" <sip:a@example.org>;tag=1\nt: <sip:b@example.org>\n");
    const auto seed = [](int choices, const std::string& type, const std::string& text) {
        return static_cast<char>(choices) + type + part_mark + text;
    };
    return {
        seed(0, "", tunnel),
        seed(hide | use_ipv6, "application/sdp", "\xef\xbb\xbf" + tunnel),
        seed(relay_messages | hide, "", messages),
        seed(remove_key, info_type, info),
        seed(set_key, info_type, "<m:mcdatainfo xmlns:m='urn:3gpp:ns:mcdataInfo:1.0'/>"),
        seed(set_key, "multipart/mixed;boundary=b", parts),
        seed(set_key | hide, "",
             fmt::format("INVITE sip:b@example.org SIP/2.0\r\n{}Resource-Priority: mcpttp.15\r\n"
                         "Content-Type: multipart/mixed;\r\n boundary=b\r\nl: {:05}\r\n\r\n{}",
                         names, parts.size(), parts)),
        seed(relay_messages, "", fmt::format("SIP/2.0 200 OK\r\n{}\r\n{}", names, messages)),
    };
}

}  // namespace

const target bodies_target{"bodies", run_body, body_seeds};

}  // namespace mcrelay::fuzz
