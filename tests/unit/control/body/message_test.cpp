#include <utility>

#include "tests/unit/control/body/support.hpp"

namespace mcrelay::body {
namespace {

const std::string offered_sdp = crlf("v=0\nc=IN IP4 10.0.0.1\nm=application 5000 udp MCDATA\n");
const std::string relayed_sdp = crlf("v=0\nc=IN IP4 192.0.2.9\nm=application 40000 udp MCDATA\n");
const std::string info =
    "<mcdatainfo><mcdata-Params><anyExt><gre-tunnel-key>7</gre-tunnel-key></anyExt></mcdata-Params></"
    "mcdatainfo>";
const std::string relayed_info = replaced(info, "7", "905");
const std::string sdp_header = "Content-Type: application/sdp\r\n";
const std::string info_header = "Content-Type: application/vnd.3gpp.mcdata-info+xml\r\n";
const std::string invite =
    crlf("INVITE sip:b@example SIP/2.0\nCall-ID: c1@a\nFrom: <sip:a@example>;tag=a1\nTo: <sip:b@example>\n");
const edits relay{.media = {to("192.0.2.9", 40000)}, .key = key_edit::set, .gre_key = 905};

std::string entity(const std::string& headers, const std::string& content) {
    return headers + "\r\n" + content;
}

std::string measured(const std::string& headers, const std::string& content) {
    return entity(fmt::format("{}Content-Length: {}\r\n", headers, content.size()), content);
}

std::string multipart(const std::string& boundary, std::initializer_list<std::string> parts) {
    std::string text;
    for (const auto& part : parts) {
        text += fmt::format("--{}\r\n{}\r\n", boundary, part);
    }
    return text + "--" + boundary + "--\r\n";
}

std::string nested(const std::string& boundary, const std::string& part) {
    return measured("Content-Type: multipart/related;boundary=" + boundary + "\r\n",
                    multipart(boundary, {part}));
}

// The layout must come out as if it had been built from the relayed SDP and mcdata-info.
template <typename Layout>
rewrite laid_out(std::string_view name, const Layout& layout) {
    return {name, layout(offered_sdp, info), relay, layout(relayed_sdp, relayed_info)};
}

TEST(multipart, other_parts_and_the_framing_are_kept) {
    const auto binary =
        measured("Content-Type: application/vnd.3gpp.mcdata-signalling\r\nContent-Encoding: gzip\r\n",
                 std::string("\x01\x00\x00\xff\r\n--\x80\r\n--bb\r\nv=0", 20));
    const auto no_media = multipart("b", {binary, entity("", offered_sdp), ""});
    expect_rewrites(
        "multipart/mixed;boundary=b",
        {
            laid_out("binary part",
                     [&](const auto& media, const auto& xml) {
                         return multipart("b",
                                          {binary, measured(info_header, xml), measured(sdp_header, media)});
                     }),
            laid_out("preamble, padding and epilogue",
                     [](const auto& media, const auto&) {
                         return "c=IN IP4 10.0.0.1\r\n--b \t\r\n" + entity(sdp_header, media) +
                                "--b-- \r\n--b\r\nepilogue";
                     }),
            laid_out("part headers",
                     [](const auto& media, const auto&) {
                         const std::string headers =
                             "X-A: 1\r\ncontent-TYPE :\r\n Application/SDP\r\nContent-Transfer-Encoding: "
                             "Binary\r\n";
                         return multipart(
                             "b", {entity(fmt::format("{}content-length:    {}  \r\n", headers, media.size()),
                                          media)});
                     }),
            laid_out("zero padding",
                     [](const auto& media, const auto&) {
                         return multipart(
                             "b",
                             {entity(fmt::format("{}Content-Length: {:05}\r\n", sdp_header, media.size()),
                                     media)});
                     }),
            laid_out("nesting",
                     [](const auto& media, const auto& xml) {
                         return multipart(
                             "b", {nested("b1", nested("b2", nested("b3", measured(sdp_header, media)))),
                                   entity(info_header, xml)});
                     }),
            laid_out("BOM and LF",
                     [](const auto& media, const auto& xml) {
                         return "\xef\xbb\xbf" + replaced(multipart("b", {entity(sdp_header, media),
                                                                          entity(info_header, xml)}),
                                                          "\r", "");
                     }),
            laid_out("CR",
                     [](const auto& media, const auto& xml) {
                         return replaced(
                             multipart("b", {entity(sdp_header, media), entity(info_header, xml)}), "\n", "");
                     }),
            {"stale length", multipart("b", {entity(sdp_header + "Content-Length: 999\r\n", offered_sdp)}),
             relay, multipart("b", {measured(sdp_header, relayed_sdp)})},
            {"no SDP", no_media, relay, no_media},
        });
}

TEST(multipart, the_boundary_may_be_written_in_any_way) {
    const std::initializer_list<std::pair<std::string, std::string>> cases{
        {"multipart/mixed;boundary=----=_Part_1.2", "----=_Part_1.2"},
        {R"(Multipart/Related; type="application/sdp"; BOUNDARY="a b:(c)=?")", "a b:(c)=?"},
        {R"(multipart/mixed; start="<x;boundary=y>"; boundary="a;b")", "a;b"},
        {" multipart/alternative ;\r\n boundary = B ; x=1;", "B"},
        {"multipart/mixed;flag;boundary=b", "b"},
    };
    for (const auto& [type, boundary] : cases) {
        expect_rewrites(type, {{type, multipart(boundary, {entity(sdp_header, offered_sdp)}), relay,
                                multipart(boundary, {entity(sdp_header, relayed_sdp)})}});
    }
}

TEST(multipart, no_edit_makes_or_removes_a_delimiter) {
    const std::string key = "<gre-tunnel-key>7</gre-tunnel-key>";
    const auto rewritten = [&](const std::string& in_place_of_key) {
        const auto part = entity(info_header, replaced(info, key, in_place_of_key));
        return message(multipart("outer", {nested("inner", part)}), "multipart/mixed;boundary=outer")
            .rewritten({.key = key_edit::remove});
    };
    for (const auto& text : {
             "\r\n--inner" + key + "\r\n",
             "\r\n" + key + "--inner--\r\n",
             "\n--out" + key + "er\n",
             "\r-" + key + "-outer and more",
             std::string("<gre-tunnel-key a='\r\n--inner '>7</gre-tunnel-key>"),
         }) {
        EXPECT_THROW(rewritten(text), error) << text;
    }
    EXPECT_NE(rewritten("\r\n --inner" + key + "\r\n").find("\r\n --inner\r\n"), std::string::npos);
}

TEST(multipart, refusals_name_the_line) {
    const auto sdp_part = entity(sdp_header, offered_sdp);
    const auto info_part = entity(info_header, info);
    expect_refusals(
        "multipart/mixed;boundary=b",
        {
            {multipart("b", {sdp_part, sdp_part}),
             "line 11: a second SDP part; a body can hold only one SDP"},
            {multipart("b", {info_part, info_part}),
             "line 8: a second mcdata-info part; a body can hold only one"},
            {multipart("b", {info_part, replaced(sdp_part, "5000", "x")}),
             R"(line 10: port "x" is not a number from 0 to 65535)"},
            {multipart("b", {entity(sdp_header + "Content-Transfer-Encoding: base64\r\n", "dj0w")}),
             R"(line 3: the SDP has Content-Transfer-Encoding "base64"; decode it first)"},
            {multipart("b", {entity(info_header + "Content-Encoding: gzip\r\n", "")}),
             R"(line 3: mcdata-info has Content-Encoding "gzip"; decode it first)"},
            {multipart("b", {sdp_header + offered_sdp}),
             R"(line 3: "v=0" is not a header; a blank line must come before the content)"},
            {multipart("b", {"Content-Type: sdp"}), R"(line 2: Content-Type "sdp" is malformed)"},
            {"--b\r\n" + sdp_part, R"(line 6: the multipart ends without its closing delimiter "--b--")"},
            {multipart("B", {sdp_part}),
             R"(line 1: the boundary "b" of the content type is not in the multipart)"},
            {widened(multipart("b", {sdp_part}), 2),
             "line 1: the multipart is encoded as UTF-16; send it as plain UTF-8"},
            {repeated("--b\n", 33), "line 33: more than 32 parts"},
            {repeated("--b\n", 31) + multipart("b", {nested("c", "")}), "line 36: more than 32 parts"},
            {multipart("b", {nested("c", nested("d", nested("e", nested("f", ""))))}),
             "line 17: multiparts are nested more than 4 deep"},
        });
    expect_refusals("multipart/mixed",
                    {{"--b--", "line 1: the content type of the multipart has no boundary parameter"}});
}

TEST(sip, names_the_dialog) {
    const std::initializer_list<std::pair<std::string, std::string_view>> cases{
        {invite, "0 c1@a a1 "},
        {"\xef\xbb\xbf\r\n" + replaced(invite, "\r", "") + "\n", "0 c1@a a1 "},
        {"SIP/2.0 183\ni:c2\nF: sip:a@x;TAG=a1\nt : tel:+123\n\t;tag = b1;x\nl:0\nc:application/sdp\n\n",
         "183 c2 a1 b1"},
        {"sip/2.0 200 OK\ncall-id: c3\nfrom: \"a;tag=no <\" <sip:a@[::1];tag=no>;x;tag=a1\nto: "
         "<urn:service:sos>;tag=b1",
         "200 c3 a1 b1"},
    };
    for (const auto& [text, expected] : cases) {
        const message parsed(text, "");
        const auto& sip = parsed.sip().value();
        EXPECT_EQ(fmt::format("{} {} {} {}", sip.status, sip.call_id, sip.from_tag, sip.to_tag), expected);
        EXPECT_FALSE(parsed.contents().has_sdp);
    }
}

TEST(sip, the_length_follows_the_body) {
    const auto text = measured(invite + "Content-Type: text/plain\r\n", offered_sdp);
    expect_rewrites(
        "",
        {
            laid_out("SDP",
                     [](const auto& media, const auto&) { return measured(invite + sdp_header, media); }),
            laid_out("no length",
                     [](const auto& media, const auto&) { return entity(invite + sdp_header, media); }),
            laid_out("no type", [](const auto& media, const auto&) { return measured(invite, media); }),
            laid_out("spare line", [](const auto& media,
                                      const auto&) { return measured(invite + sdp_header, media) + "\r\n"; }),
            laid_out("compact and folded",
                     [](const auto& media, const auto&) {
                         return entity(
                             fmt::format("{}L:\r\n   {} \r\nc: application/sdp\r\n", invite, media.size()),
                             media);
                     }),
            laid_out("an inner length gains a digit",
                     [](const auto& media, const auto& xml) {
                         const auto padded =
                             media + "a=" + std::string(95 - offered_sdp.size(), 'x') + "\r\n";
                         return measured(
                             invite + "Content-Type: multipart/mixed;\r\n boundary=b\r\n",
                             multipart("b", {measured(sdp_header, padded), measured(info_header, xml)}));
                     }),
            {"another type", text, relay, text},
        });
}

TEST(sip, refusals_name_the_line) {
    const std::string advice = " but the body has 55 bytes; correct it or leave it out";
    expect_refusals(
        "",
        {
            {entity(invite + "l: 56\r\n", offered_sdp), "line 5: Content-Length is 56" + advice},
            {entity(invite + "l: 24\r\n", offered_sdp), "line 5: Content-Length is 24" + advice},
            {invite + "l: -1\r\n", R"(line 5: Content-Length "-1" is not a number of bytes)"},
            {invite + "l: 0\r\nContent-Length: 0\r\n", "line 6: a second Content-Length header"},
            {entity(invite + sdp_header + "e: gzip\r\n", "x"),
             R"(line 6: the SDP has Content-Encoding "gzip"; decode it first)"},
            {replaced(invite, "Call-ID", "X"), "the SIP message has no Call-ID"},
            {replaced(invite, "<sip:b@example>", "<sip:b"), R"(line 4: To "<sip:b" is not a SIP address)"},
            {"SIP/2.0 20 OK\r\n", R"(line 1: SIP status "20" is not a number from 100 to 699)"},
            {widened(invite, 2), "line 1: the input is encoded as UTF-16; send it as plain UTF-8"},
            {invite + repeated("X: 1\r\n", 254), "line 258: more than 256 headers"},
            {replaced(invite, "a1", std::string(2048, 'a')), "line 3: From is longer than 2048 bytes"},
        });
}

TEST(message, refuses_what_it_cannot_place) {
    expect_refusals(
        "",
        {
            {"", "the body is empty"},
            {offered_sdp + std::string(65537 - offered_sdp.size(), '\n'),
             "the body has 65537 bytes; the limit is 65536"},
            {"hello", R"(line 1: "hello" starts neither SDP nor a SIP message; give a content type)"},
            {multipart("b", {entity(sdp_header, offered_sdp)}),
             R"(line 1: this looks like a multipart; give its content type, such as "multipart/mixed;boundary=b")"},
        });
    expect_refusals(
        "text/plain",
        {
            {offered_sdp,
             R"(content type "text/plain" is not application/sdp, multipart/* or application/vnd.3gpp.mcdata-info+xml)"},
        });
}

TEST(message, survives_a_move) {
    message original("v=0\no=a", "");
    const message moved = std::move(original);
    EXPECT_EQ(moved.rewritten({.hide_behind = ip("192.0.2.9")}), "v=0\no=- 0 0 IN IP4 192.0.2.9");
    EXPECT_FALSE(moved.sip());
}

TEST(message, counts_lines_from_the_start_of_the_input) {
    const message parsed(measured(invite + sdp_header, offered_sdp), "");
    EXPECT_EQ(parsed.contents().media.at(0).line_number, 10U);
}

}  // namespace
}  // namespace mcrelay::body
