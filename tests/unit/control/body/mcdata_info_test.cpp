#include "tests/unit/control/body/support.hpp"

namespace mcrelay::body {
namespace {

constexpr std::string_view info_type = "application/vnd.3gpp.mcdata-info+xml";
const std::string root = R"(<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0">)";
const std::string prefixed_root = R"(<m:mcdatainfo xmlns:m="urn:3gpp:ns:mcdataInfo:1.0">)";
const edits set_key{.key = key_edit::set, .gre_key = 905};
const edits remove_key{.key = key_edit::remove};

std::string key(const std::string& text) {
    return "<gre-tunnel-key>" + text + "</gre-tunnel-key>";
}

std::string in_params(const std::string& content) {
    return root + "<mcdata-Params>" + content + "</mcdata-Params></mcdatainfo>";
}

std::string in_extension(const std::string& content) {
    return in_params("<anyExt>" + content + "</anyExt>");
}

std::string with_key(const std::string& text) {
    return in_extension(key(text));
}

std::string prefixed(const std::string& document) {
    return replaced(replaced(replaced(document, "<", "<m:"), "<m:/", "</m:"), "xmlns=", "xmlns:m=");
}

std::string declaring(const std::string& encoding) {
    return R"(<?xml version="1.0" encoding=")" + encoding + "\"?>\n";
}

TEST(mcdata_info, the_key_is_found_by_place_and_namespace) {
    const std::initializer_list<std::pair<std::string, std::optional<std::uint32_t>>> cases{
        {with_key("0"), 0},
        {with_key("4294967295"), 4294967295},
        {with_key("\r\n +007 "), 7},
        {with_key("1<!-- 9 --><![CDATA[2]]>&#x33;"), 123},
        {prefixed(with_key("7")), 7},
        {replaced(with_key("7"), root, "<mcdatainfo>"), 7},
        {replaced(with_key("7"), "mcdatainfo", "mcdataInfo"), 7},
        {"\xef\xbb\xbf\r\n" + declaring("utf-8") + with_key("7"), 7},
        {in_extension(R"(<x xmlns="urn:other"/>)" + key("7")), 7},
        {in_params("<anyExt/><anyExt>" + key("7") + "</anyExt>"), 7},
        {in_extension("<!--" + key("7") + "-->"), {}},
        {in_extension("<other>" + key("junk") + "</other>"), {}},
        {in_params(key("7")), {}},
        {root + "<anyExt>" + key("7") + "</anyExt></mcdatainfo>", {}},
        {in_extension(R"(<gre-tunnel-key xmlns="urn:other">7</gre-tunnel-key>)"), {}},
        {in_extension(R"(<o:gre-tunnel-key xmlns:o="urn:other">7</o:gre-tunnel-key>)"), {}},
        {replaced(with_key("7"), "mcdataInfo:1.0", "mcpttInfo:1.0"), {}},
    };
    for (const auto& [document, expected] : cases) {
        const message parsed(document, info_type);
        EXPECT_EQ(parsed.contents().gre_key, expected) << document;
        EXPECT_FALSE(parsed.contents().has_sdp);
    }
}

TEST(mcdata_info, only_the_digits_change) {
    const std::string encrypted =
        "<mcdata-client-id type='Encrypted' ><e:EncryptedData xmlns:e='urn:e'>Nw==&amp;</e:EncryptedData>"
        "</mcdata-client-id>\r\n";
    const std::string latin1 = declaring("ISO-8859-1") + "<!-- Z\xfcrich -->";
    expect_rewrites(
        info_type,
        {
            {"white space", with_key("\r\n 7 <!-- 7 -->"), set_key, with_key("\r\n 905 <!-- 7 -->")},
            {"CDATA", with_key("<![CDATA[ 7 ]]>"), set_key, with_key("<![CDATA[ 905 ]]>")},
            {"split digits", with_key("&#32;&#49;<!-- -->2"), set_key, with_key("&#32;905<!-- -->")},
            {"same key", with_key("0905"), set_key, with_key("0905")},
            {"prefix", prefixed(with_key("7")), set_key, prefixed(with_key("905"))},
            {"encrypted", in_extension(encrypted + key("7")), set_key, in_extension(encrypted + key("905"))},
            {"ISO-8859-1", latin1 + with_key(" 7"), set_key, latin1 + with_key(" 905")},
            {"removed", in_extension(" " + key("7<!-- -->") + "<x/>"), remove_key, in_extension(" <x/>")},
            {"nothing to remove", in_extension(""), remove_key, in_extension("")},
        });
    expect_rewrites(
        std::string(info_type) + ";charset=\"iso-8859-1\"",
        {{"charset", in_extension("\xfc" + key("7")), set_key, in_extension("\xfc" + key("905"))}});
}

TEST(mcdata_info, a_missing_key_is_inserted_where_the_schema_puts_it) {
    const std::string extension = "<anyExt>" + key("905") + "</anyExt>";
    const std::string params = "<mcdata-Params>" + extension + "</mcdata-Params>";
    expect_rewrites(
        info_type,
        {
            {"into anyExt", in_extension("<x/>"), set_key, in_extension("<x/>" + key("905"))},
            {"into mcdata-Params", in_params("<x/>"), set_key, in_params("<x/>" + extension)},
            {"into the root", root + "<anyExt/></mcdatainfo>", set_key,
             root + params + "<anyExt/></mcdatainfo>"},
            {"self-closed anyExt", in_params("<anyExt a='/>' />"), set_key,
             in_params("<anyExt a='/>' >" + key("905") + "</anyExt>")},
            {"self-closed root", replaced(prefixed_root, ">", "/>"), set_key, prefixed(with_key("905"))},
            {"prefix", prefixed(in_params("")), set_key, prefixed(with_key("905"))},
            {"repeated parent", in_params("<anyExt/><anyExt></anyExt>"), set_key,
             in_params(extension + "<anyExt></anyExt>")},
            {"another document", "<EncryptedData/>", set_key, "<EncryptedData/>"},
        });
}

TEST(mcdata_info, refusals_name_the_line) {
    const std::string range = " is not a number from 0 to 4294967295";
    std::string attributes;
    for (int i = 0; i < 65; ++i) {
        attributes += fmt::format(" a{}=''", i);
    }
    expect_refusals(
        info_type,
        {
            {"\n" + with_key("\n-1"), R"(line 3: gre-tunnel-key "-1")" + range},
            {with_key("4294967296"), R"(line 1: gre-tunnel-key "4294967296")" + range},
            {with_key("1\n2"), R"(line 1: gre-tunnel-key "1\x0a2")" + range},
            {in_extension("<gre-tunnel-key/>"), R"(line 1: gre-tunnel-key "")" + range},
            {with_key("<x>7</x>"), R"(line 1: gre-tunnel-key holds the element "x" instead of a number)"},
            {in_extension(key("1") + "\n" + key("1")), "line 2: a second gre-tunnel-key"},
            {"<m:mcdatainfo/>", R"(line 1: the namespace prefix of "m:mcdatainfo" is not declared)"},
            {"<!DOCTYPE a [<!ENTITY k '7'>]>" + with_key("&k;"),
             "line 1: mcdata-info must not have a DOCTYPE or define entities"},
            {with_key("&k;"), "line 1: mcdata-info is malformed: undefined entity"},
            {root + "\n</other>", "line 2: mcdata-info is malformed: mismatched tag"},
            {root, "line 1: mcdata-info is malformed: no element found"},
            {widened(with_key("7"), 2), "line 1: mcdata-info is encoded as UTF-16; send it as plain UTF-8"},
            {declaring("UTF-16") + root,
             R"(line 1: mcdata-info declares the encoding "UTF-16"; send it as UTF-8)"},
            {declaring("KOI8-R") + root,
             R"(line 1: mcdata-info declares the encoding "KOI8-R"; send it as UTF-8)"},
            {"<a>\xfc</a>",
             R"(line 1: mcdata-info is not well-formed UTF-8 at "\xfc</a>"; if it is ISO-8859-1, declare that)"},
            {repeated("<a>\n", 33), "line 33: mcdata-info is nested more than 32 deep"},
            {"<a" + attributes + "/>", "line 1: an XML element has more than 64 attributes"},
        });
}

TEST(mcdata_info, indicators_are_read_plain_or_wrapped_and_only_in_their_place) {
    const std::string emergency = "<emergency-ind>true</emergency-ind>";
    const auto saying = [&](const std::string& text) { return in_params(replaced(emergency, "true", text)); };
    const std::initializer_list<std::pair<std::string, std::optional<bool>>> cases{
        {saying("true"), true},
        {saying("\r\n <mcdataBoolean> 1 </mcdataBoolean>\r\n"), true},
        {saying("T<!-- x --><![CDATA[ru]]>&#x65;"), true},
        {saying("false"), false},
        {saying("<mcdataBoolean>0</mcdataBoolean>"), false},
        {saying("yes"), {}},
        {saying(""), {}},
        {prefixed(saying("true")), true},
        {in_extension(emergency), true},
        {in_params("<anyExt>" + key("7") + "</anyExt>" + emergency), true},
        {in_params("<other>" + emergency + "</other>"), {}},
        {in_params("<!--" + emergency + "-->"), {}},
        {root + emergency + "</mcdatainfo>", {}},
    };
    for (const auto& [document, expected] : cases) {
        EXPECT_EQ(message(document, info_type).contents().info.value().is_emergency, expected) << document;
    }

    const message others(
        in_params("<request-type> group-sds </request-type><imminentperil-ind>0</imminentperil-ind>"
                  "<anyExt><pre-established-session-ind>1</pre-established-session-ind></anyExt>"),
        info_type);
    const auto info = others.contents().info.value();
    EXPECT_EQ(info.request_type, "group-sds");
    EXPECT_EQ(info.is_imminent_peril, false);
    EXPECT_EQ(info.is_pre_established, true);
    EXPECT_EQ(info.is_emergency, std::nullopt);
}

}  // namespace
}  // namespace mcrelay::body
