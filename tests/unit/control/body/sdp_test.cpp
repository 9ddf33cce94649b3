#include <array>
#include <limits>

#include "control/body/ip_literal.hpp"
#include "control/body/own_sdp.hpp"
#include "tests/unit/control/body/support.hpp"

namespace mcrelay::body {
namespace {

const std::string head = "v=0\no=- 1 1 IN IP4 10.0.0.1\ns=-\n";
const std::string at_author = head + "c=IN IP4 10.0.0.1\nt=0 0\n";
const std::string at_relay = head + "c=IN IP4 192.0.2.9\nt=0 0\n";
const std::string tunnel = "m=application 5000 udp MCDATA\n";
const std::string relayed_tunnel = "m=application 40000 udp MCDATA\n";
const std::string chat = "m=message 7 TCP/MSRP *\n";
const std::string audio = "m=audio 8000 RTP/AVP 0\n";
const media_edit to_relay = to("192.0.2.9", 40000);

std::string summary(const std::string& sdp) {
    constexpr std::array kinds{"tunnel", "msrp", "other"};
    constexpr std::array setups{"", " active", " passive", " actpass", " holdconn"};
    const message parsed(sdp, "");
    std::string text;
    for (const auto& media : parsed.contents().media) {
        text += fmt::format("[{} {} {}", kinds.at(static_cast<std::size_t>(media.kind)),
                            media.address ? media.address->to_string() : "-", media.port);
        text += media.source_port ? fmt::format(" from {}", *media.source_port) : "";
        text += fmt::format("{}{}{}{}{}]", media.sends ? "" : " mute", media.receives ? "" : " deaf",
                            setups.at(static_cast<std::size_t>(media.setup)), media.cema ? " cema " : "",
                            media.path);
    }
    return text;
}

TEST(sdp, describes_each_media_line) {
    const std::string fmtp = at_author + tunnel + "a=fmtp:MCDATA ";
    const std::initializer_list<std::pair<std::string, std::string_view>> cases{
        {at_author, ""},
        {at_author + "M=APPLICATION 0 UDP mcdata\n", "[tunnel 10.0.0.1 0]"},
        {at_author + "m=application 9 udp MCPTT\nm=message 9 TCP/WS/MSRP *\n",
         "[other 10.0.0.1 9][other 10.0.0.1 9]"},
        {at_author + "m=Message 9 tcp/tls/msrp *\na=msrp-cema\na=path:msrps://a/1;tcp msrps://b/2;tcp\n",
         "[msrp 10.0.0.1 9 cema msrps://a/1;tcp msrps://b/2;tcp]"},
        {at_author + tunnel + "c=IN IP6 2001:db8::1\n" + chat, "[tunnel 2001:db8::1 5000][msrp 10.0.0.1 7]"},
        {at_author + tunnel + "c=IN IP6 [2001:db8::1]\n", "[tunnel 2001:db8::1 5000]"},
        {at_author + tunnel + "c=IN IP4 ue.example\n", "[tunnel - 5000]"},
        {head + tunnel + "c=IN IP4 0.0.0.0\n" + chat + "c=IN IP6 ::\n", "[tunnel 0.0.0.0 5000][msrp :: 7]"},
        {head + audio + "m=message 0 TCP/MSRP\n", "[other - 8000][msrp - 0]"},
        {head + "m=video 8000/2 RTP/AVP 31\nc=IN IP4 224.2.1.1/127/2\n", "[other 224.2.1.1 8000]"},
        {head + audio + "c=IN IP4 fe80::1\n", "[other fe80::1 8000]"},
        {at_author + "a=sendonly\na=setup:actpass\n" + chat + chat + "a=RecvOnly\na=setup: Active\n",
         "[msrp 10.0.0.1 7 deaf actpass][msrp 10.0.0.1 7 mute active]"},
        {at_author + "a=inactive\n" + chat + chat + "a=sendrecv\n",
         "[msrp 10.0.0.1 7 mute deaf][msrp 10.0.0.1 7]"},
        {fmtp + "mcdata-ipconn-s-port=6000\n", "[tunnel 10.0.0.1 5000 from 6000]"},
        {fmtp + "x=1;MCDATA-ipconn-sport = 6000; y\n", "[tunnel 10.0.0.1 5000 from 6000]"},
        {fmtp + "mcdata-ipconn-s-port\n", "[tunnel 10.0.0.1 5000]"},
        {fmtp + "mcdata-ipconn-s-port=;x-mcdata-ipconn-s-port=1\n", "[tunnel 10.0.0.1 5000]"},
    };
    for (const auto& [sdp, expected] : cases) {
        EXPECT_EQ(summary(sdp), expected) << sdp;
    }
}

TEST(sdp, untidy_input_gives_the_same_session_and_stays_as_untidy) {
    const std::string clean = at_author + tunnel + "a=sendonly\n";
    for (const auto& sdp : {
             crlf(clean),
             replaced(clean, "\n", "\r"),
             replaced(clean, "\n", " \n\n"),
             replaced(clean, " ", " \t"),
             replaced(clean, "sendonly\n", "sendonly"),
             replaced(clean, "s=-", "s="),
             replaced(clean, "t=0 0\n", ""),
             "\xef\xbb\xbf" + clean,
             "\r\n" + clean,
             clean + "b=AS:64\nx=unknown\na=empty:\na=\n",
             replaced(clean, "c=IN IP4 10.0.0.1\nt=0 0", "t=0 0\nc=IN IP4 10.0.0.1"),
         }) {
        EXPECT_EQ(summary(sdp), "[tunnel 10.0.0.1 5000 deaf]") << sdp;
        auto expected = replaced(sdp, "5000", "40000");
        expected.replace(expected.rfind("10.0.0.1"), 8, "192.0.2.9");
        expect_rewrites("application/sdp", {{"untidy", sdp, {.media = {to_relay}}, expected}});
    }
}

TEST(sdp, refusals_name_the_line) {
    expect_refusals(
        "application/sdp",
        {
            {at_author + "\nm=audio 70000 RTP/AVP 0\n",
             R"(line 7: port "70000" is not a number from 0 to 65535)"},
            {crlf(at_author + "m=message -1 TCP/MSRP *"),
             R"(line 6: port "-1" is not a number from 0 to 65535)"},
            {at_author + "m=audio 8/x RTP/AVP 0\n", R"(line 6: port "8/x" is not <port>/<count>)"},
            {at_author + tunnel + "a=fmtp:MCDATA mcdata-ipconn-sport=x\n",
             R"(line 7: port "x" is not a number from 0 to 65535)"},
            {at_author + "m=audio\n", R"(line 6: "m=audio" is not m=<media> <port> <protocol> <format>)"},
            {head + chat, R"(line 4: "m=message 7 TCP/MSRP *" has no address; add a c= line)"},
            {head + "m=application 0 udp MCDATA",
             R"(line 4: "m=application 0 udp MCDATA" has no address; add a c= line)"},
            {head + "c=IN IP6 10.0.0.1\n" + chat, R"(line 4: c= says IP6 but "10.0.0.1" is an IPv4 address)"},
            {head + tunnel + "c=IN IP4 ::1\n", R"(line 5: c= says IP4 but "::1" is an IPv6 address)"},
            {head + tunnel + "c=IN IP4 10.0.0.300\n",
             R"(line 5: "10.0.0.300" is neither an IP address nor a host name)"},
            {head + tunnel + "c=IN IP4\n", R"(line 5: "c=IN IP4" is not c=IN <IP4 or IP6> <address>)"},
            {head + tunnel + "c=ATM NSAP 47\n",
             R"(line 5: "c=ATM NSAP 47" is not c=IN <IP4 or IP6> <address>)"},
            {head + head, "line 4: a second v= line; a body can hold only one SDP"},
            {head + "\x1b[2J\n", R"(line 4: "\x1b[2J" is not an SDP line)"},
            {head + std::string("a=x\0y", 5), R"(line 4: "a=x\x00y" is not an SDP line)"},
            {"v=1\n", R"(line 1: SDP version "1" is not 0)"},
            {"dj0wDQo=", R"(line 1: SDP starts with v=0, not with "dj0wDQo=")"},
            {"\xff\xfe" + widened(head, 2), "line 1: the SDP is encoded as UTF-16; send it as plain UTF-8"},
            {widened(head, 4), "line 1: the SDP is encoded as UTF-32; send it as plain UTF-8"},
            {"\x1f\x8b\x08", "line 1: the SDP is encoded as gzip; send it as plain UTF-8"},
            {at_author + repeated(audio, 17), "line 22: more than 16 media lines"},
            {head + repeated("a=x\n", 1022), "line 1025: the SDP has more than 1024 lines"},
        });
}

TEST(sdp, only_the_edited_media_moves) {
    const std::string relay_line = "c=IN IP4 192.0.2.9\n";
    const std::string refused = "m=message 0 TCP/MSRP *\n";
    const std::string path = "a=path:msrp://10.0.0.1:7/s;tcp\n";
    const std::string source_port = "a=fmtp:MCDATA mcdata-ipconn-s-port=6000;x=6000\n";
    const edits first{.media = {to_relay}};
    expect_rewrites(
        "",
        {
            {"own address", at_author + tunnel + "c=IN IP4 10.0.0.2\n", first,
             at_author + relayed_tunnel + relay_line},
            {"family", at_author + tunnel + "c=IN IP6 ::2\n", first, at_author + relayed_tunnel + relay_line},
            {"shared address",
             at_author + tunnel + chat + path,
             {.media = {to_relay, to("192.0.2.9", 9)}},
             at_relay + relayed_tunnel + "m=message 9 TCP/MSRP *\n" + path},
            {"refused line", at_author + tunnel + refused, first, at_relay + relayed_tunnel + refused},
            {"audio stays with its author", at_author + tunnel + "i=data\nb=AS:8\n" + audio + refused, first,
             at_author + relayed_tunnel + "i=data\n" + relay_line + "b=AS:8\n" + audio + refused},
            {"audio has its own address", at_author + tunnel + audio + "c=IN IP4 10.0.0.1\n", first,
             at_relay + relayed_tunnel + audio + "c=IN IP4 10.0.0.1\n"},
            {"two relay addresses",
             at_author + tunnel + chat,
             {.media = {to_relay, to("2001:db8::9", 7)}},
             at_author + relayed_tunnel + relay_line + chat + "c=IN IP6 2001:db8::9\n"},
            {"an edit without an address",
             at_author + tunnel + chat,
             {.media = {to_relay, media_edit{}}},
             at_author + relayed_tunnel + relay_line + refused},
            {"no final line ending",
             crlf(at_author + audio + "m=message 7 TCP/MSRP *"),
             {.media = {{}, to_relay}},
             crlf(at_author + audio + "m=message 40000 TCP/MSRP *\nc=IN IP4 192.0.2.9")},
            {"bare CR", replaced(at_author + tunnel + audio, "\n", "\r"), first,
             replaced(at_author + relayed_tunnel + relay_line + audio, "\n", "\r")},
            {"source port", at_author + tunnel + source_port, first,
             at_relay + relayed_tunnel + "a=fmtp:MCDATA mcdata-ipconn-s-port=40000;x=6000\n"},
            {"port 0",
             at_author + tunnel + source_port,
             {.media = {to("192.0.2.9", 0)}},
             at_relay + "m=application 0 udp MCDATA\n" + source_port},
            {"edit past the end", at_author, first, at_author},
        });
}

TEST(sdp, hiding_leaves_no_address_of_the_author) {
    const std::string hidden_head = "v=0\no=- 1 1 IN IP4 192.0.2.9\ns=-\n";
    const std::string hidden = hidden_head + "c=IN IP4 192.0.2.9\nt=0 0\n";
    const std::string revealing =
        "a=candidate:1 1 UDP 1 ue.local 9 typ host\na=RTCP:9\na=altc:1 IP4 ue 9\na=path:msrp://ue/1;tcp\n"
        "a=source-filter: incl IN IP4 * ue\na=remote-candidates:1 ue 9\na=ssrc:1 cname:a@10.0.0.1\n"
        "a=fmtp:MCDATA mcdata-ipconn-s-port=1;peer=[fd00::1]";
    const edits hide{.media = {to_relay}, .hide_behind = ip("192.0.2.9")};
    expect_rewrites(
        "", {
                {"attributes", at_author + tunnel + "a=rtcp-mux\n" + revealing, hide,
                 hidden + relayed_tunnel + "a=rtcp-mux"},
                {"other media", at_author + tunnel + audio + "c=IN IP6 fd00::1\n" + audio, hide,
                 hidden + relayed_tunnel + "m=audio 0 RTP/AVP 0\nc=IN IP4 192.0.2.9\nm=audio 0 RTP/AVP 0\n"},
                {"names", "v=0\no=a b@10.0.0.1 1 1 IN IP6 fd00::1\ns=from 10.0.0.1\nu=http://10.0.0.1/\n",
                 hide, hidden_head},
                {"short origin", "v=0\no=10.0.0.1\n", hide, "v=0\no=- 0 0 IN IP4 192.0.2.9\n"},
                {"hold",
                 head + "c=IN IP4 0.0.0.0\n" + tunnel + chat + "i=on 10.0.0.1\na=rtcp:9\n",
                 {.media = {media_edit{.port = 40000}, to("192.0.2.9", 7)}, .hide_behind = ip("192.0.2.9")},
                 hidden_head + "c=IN IP4 0.0.0.0\n" + relayed_tunnel + chat + "c=IN IP4 192.0.2.9\n"},
                {"two relay addresses",
                 at_author + tunnel + chat,
                 {.media = {to_relay, to("2001:db8::9", 7)}, .hide_behind = ip("192.0.2.9")},
                 hidden + relayed_tunnel + chat + "c=IN IP6 2001:db8::9\n"},
            });
}

TEST(sdp, addresses_are_told_from_hashes_and_versions) {
    for (const auto* text : {"10.0.0.1", "ue10.0.0.1.", "1.300.10.0.0.1:80", "cname:::1", "[fe80::1%eth0]:9",
                             "fd00::", "cname:2001:db8:0:0:0:0:0:1:5060"}) {
        EXPECT_TRUE(holds_ip_literal(text)) << text;
    }
    for (const auto* text : {"", "1.2.3", "1.2.3.400", "1.2 3.4", "12:30:00", "std::string",
                             "hash:sha-256:72:24:5F:E8:65:3D:DA:F3:71:36"}) {
        EXPECT_FALSE(holds_ip_literal(text)) << text;
    }
}

msrp_details details_of(const std::string& attributes, const std::string& of_session = "") {
    return message(at_author + of_session + chat + attributes + "\n", "").contents().media.at(0).msrp;
}

TEST(sdp, the_size_of_a_transfer_is_the_part_of_the_file_in_its_range) {
    const std::string ranged = "size:100\na=file-range:";
    const std::initializer_list<std::pair<std::string, std::optional<std::uint64_t>>> cases{
        {"size:0", 0},
        {R"(name:"a b.png" type:image/png SIZE:4294967296 hash:sha-1:00)", 4294967296},
        {R"(name:"a size:1 b" size:100)", 100},
        {R"(name:"a size:1 b")", {}},
        {"size:99999999999999999999", std::numeric_limits<std::uint64_t>::max() - 1},
        {"size:-1", {}},
        {"size:", {}},
        {"size:100\na=file-selector:size:1", 100},
        {ranged + "11-20", 10},
        {ranged + "91-*", 10},
        {ranged + "100-100", 1},
        {ranged + "0-10", 100},
        {ranged + "20-11", 100},
        {ranged + "101-*", 100},
        {ranged + "junk", 100},
        {"type:image/png\na=file-range:1-50", 50},
        {"type:image/png\na=file-range:1-*", {}},
    };
    for (const auto& [selector, size] : cases) {
        EXPECT_EQ(details_of("a=file-selector:" + selector).transfer_size, size) << selector;
    }
}

TEST(sdp, a_usable_candidate_is_one_that_can_connect_over_tcp) {
    for (const auto& [candidate, is_usable] :
         {std::pair{"1 1 TCP 1 10.0.0.1 9 typ host tcptype active", true},
          {"x 1 tcp 1 10.0.0.1 9 typ srflx raddr 10.0.0.2 rport 9 TCPTYPE SO generation 0", true},
          {"1 1 TCP 1 10.0.0.1 9 typ host tcptype active\na=candidate:2 1 UDP 1 10.0.0.1 9 typ host", true},
          {"1 1 TCP 1 10.0.0.1 9 typ host tcptype passive", false},
          {"1 2 TCP 1 10.0.0.1 9 typ host tcptype active", false},
          {"1 1 UDP 1 10.0.0.1 9 typ host tcptype active", false},
          {"1 1 TCP 1 10.0.0.1 9 typ host tcptype", false},
          {"1", false}}) {
        EXPECT_EQ(details_of(fmt::format("a=candidate:{}", candidate)).has_usable_candidate, is_usable)
            << candidate;
    }
}

TEST(sdp, a_line_inherits_the_credentials_that_it_does_not_have_itself) {
    const std::string of_session = "a=ice-lite\na=ice-ufrag:all\na=ice-pwd:secret\na=fingerprint:sha-1 00\n";
    const auto details =
        details_of("a=ice-ufrag:own\na=fingerprint:sha-1 01\na=fingerprint:sha-1 02", of_session);
    EXPECT_TRUE(details.is_ice_lite);
    EXPECT_EQ(details.ice_name + " " + details.ice_password, "own secret");
    EXPECT_EQ(details.fingerprints, (std::vector<std::string>{"sha-1 01", "sha-1 02"}));
    EXPECT_EQ(details_of("a=sendrecv", of_session).fingerprints, std::vector<std::string>{"sha-1 00"});
}

TEST(sdp, the_relay_s_own_answer_takes_one_line_and_refuses_the_others) {
    const message offer(at_author + audio + chat +
                            "a=sendonly\na=accept-types:text/plain\na=file-transfer-id:f1\na=tool:x\n" +
                            tunnel,
                        "");
    const own_line line{.place = {ip("2001:db8::9"), 2855},
                        .attributes = {"msrps://r/1;tcp", tcp_setup::passive, "sha-256 0A", true},
                        .tls = true,
                        .ice_name = "name",
                        .ice_password = "secret",
                        .session = 7,
                        .version = 2};
    EXPECT_EQ(compose_answer(offer.contents(), 1, line), crlf(R"(v=0
o=- 7 2 IN IP6 2001:db8::9
s=-
c=IN IP6 2001:db8::9
t=0 0
a=ice-lite
a=ice-options:ice2
m=audio 0 RTP/AVP 0
m=message 2855 TCP/TLS/MSRP *
a=recvonly
a=accept-types:text/plain
a=file-transfer-id:f1
a=path:msrps://r/1;tcp
a=setup:passive
a=fingerprint:sha-256 0A
a=msrp-cema
a=ice-ufrag:name
a=ice-pwd:secret
a=candidate:1 1 TCP 2124414975 2001:db8::9 2855 typ host tcptype passive
m=application 0 udp MCDATA
)"));
}

TEST(sdp, the_relay_s_own_bodies_read_back) {
    const own_line line{.place = {ip("192.0.2.9"), 2855}, .attributes = {.path = "msrp://r/1;tcp"}};
    EXPECT_EQ(summary(compose_offer(line)), "[msrp 192.0.2.9 2855 actpassmsrp://r/1;tcp]");
    for (const auto& [offered, answered] : {std::pair{"sendrecv", ""},
                                            {"sendonly", " mute"},
                                            {"recvonly", " deaf"},
                                            {"inactive", " mute deaf"}}) {
        const message offer(fmt::format("{}{}a={}\n", at_author, chat, offered), "");
        EXPECT_EQ(summary(compose_answer(offer.contents(), 0, line)),
                  fmt::format("[msrp 192.0.2.9 2855{} actpassmsrp://r/1;tcp]", answered));
    }
}

}  // namespace
}  // namespace mcrelay::body
