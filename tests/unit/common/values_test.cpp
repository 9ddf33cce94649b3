#include <gmock/gmock.h>

#include "common/address.hpp"
#include "common/error.hpp"
#include "common/msrp_uri.hpp"
#include "common/text.hpp"
#include "common/units.hpp"

namespace mcrelay {
namespace {

using namespace std::string_view_literals;
using parser = std::uint64_t (*)(std::string_view);

void expect_values(parser parse, std::initializer_list<std::pair<const char*, std::uint64_t>> cases) {
    for (const auto& [text, value] : cases) {
        EXPECT_EQ(parse(text), value) << text;
    }
}

void expect_errors(parser parse, const char* cause, std::initializer_list<const char*> texts) {
    for (const auto* text : texts) {
        EXPECT_THAT([&] { parse(text); }, testing::ThrowsMessage<error>(testing::HasSubstr(cause))) << text;
    }
}

TEST(Units, VolumesAreExact) {
    expect_values(parse_bytes, {{"0", 0},
                                {"010", 10},
                                {"12 bytes", 12},
                                {" 10 mb ", 10'000'000},
                                {"1.5GiB", 1'610'612'736},
                                {"0.0009765625KiB", 1},
                                {"10PB", largest_volume},
                                {"9.999999999999999PB", largest_volume - 1},
                                {"Unlimited", unlimited}});
}

TEST(Units, BadVolumesSayWhy) {
    expect_errors(parse_bytes, "is not a volume",
                  {"", "-1", "+1", "MB", "10M", "1e3", "0x10", "1,000", "10.000", "1.MB", ".5MB", "1MB2kB"});
    expect_errors(parse_bytes, "whole number of bytes", {"1.5B", "0.1KiB", "1.00000000000000000000001kB"});
    expect_errors(parse_bytes, "largest volume, 10 PB",
                  {"10000000000000001", "10.000000000000001PB", "16384PiB", "18446744073709551615",
                   "18446744073709551616"});
}

TEST(Units, TimesTakeUnitsAndIso8601) {
    expect_values(parse_time_ms, {{"0", 0},
                                  {"90", 90'000},
                                  {"1.5", 1500},
                                  {"250ms", 250},
                                  {"5 MIN", 300'000},
                                  {"1h30m", 5'400'000},
                                  {"1m 30s", 90'000},
                                  {"PT5M", 300'000},
                                  {"pt0,5s", 500},
                                  {"P1DT1H", 90'000'000},
                                  {"P1W", 604'800'000},
                                  {"3650d", longest_time_ms},
                                  {"unlimited", unlimited}});
}

TEST(Units, BadTimesSayWhy) {
    expect_errors(
        parse_time_ms, "is not a time",
        {"", "-5s", "1h30", "5m5m", "30s1m", "1:30", "P", "PT", "P1DT", "P1Y", "P1M", "P5S", "PT1D"});
    expect_errors(parse_time_ms, "whole number of milliseconds", {"0.0001", "1.5ms"});
    expect_errors(parse_time_ms, "largest time, 3650d", {"3650d1ms", "P522W", "99999999999999999999"});
}

TEST(Units, RatesAreBitsASecond) {
    expect_values(parse_bit_rate, {{"64000", 64'000},
                                   {"64 kbit/s", 64'000},
                                   {"1.5MBPS", 1'500'000},
                                   {"1Kibit/s", 1024},
                                   {"1Tbps", largest_rate},
                                   {"unlimited", unlimited}});
    expect_errors(parse_bit_rate, "is not a rate", {"10MB/s", "10MBps", "10MB", "-1"});
    expect_errors(parse_bit_rate, "largest rate", {"1000000000001"});
}

TEST(Units, FormatsRoundForPeople) {
    EXPECT_EQ(format_bytes(0), "0 B");
    EXPECT_EQ(format_bytes(100), "100 B");
    EXPECT_EQ(format_bytes(1'500'123), "1.5 MB");
    EXPECT_EQ(format_bytes(999'999), "1 MB");
    EXPECT_EQ(format_bytes(unlimited), "unlimited");
    EXPECT_EQ(format_bit_rate(64'000), "64 kbit/s");
    EXPECT_EQ(format_time_ms(0), "0s");
    EXPECT_EQ(format_time_ms(1250), "1s 250ms");
    EXPECT_EQ(format_time_ms(90'400), "1m 30s");
    EXPECT_EQ(format_time_ms(unlimited), "unlimited");
}

TEST(Address, SurvivesTextAndBytes) {
    for (const auto* text : {"192.0.2.1", "2001:db8::1"}) {
        const auto address = ip_address::parse(text).value();
        EXPECT_EQ(address.to_string(), text);
        EXPECT_EQ(ip_address::from_bytes(address.to_bytes()), address);
    }
    EXPECT_EQ(ip_address::parse("::ffff:192.0.2.1")->family(), ip_family::v4);
    EXPECT_FALSE(ip_address::from_bytes("12345"));
}

TEST(Address, RejectsLooseSpellings) {
    for (const auto text :
         {""sv, "192.0.2"sv, "192.0.2.01"sv, "fe80::1%eth0"sv, "192.0.2.1\0x"sv, "host"sv}) {
        EXPECT_FALSE(ip_address::parse(text)) << text;
    }
}

TEST(Address, KnowsWhatIsRoutable) {
    for (const auto* text : {"10.0.0.1", "223.255.255.254", "2001:db8::1", "fd00::1"}) {
        EXPECT_TRUE(ip_address::parse(text)->is_routable_unicast()) << text;
    }
    for (const auto* text : {"0.0.0.0", "127.0.0.1", "169.254.0.1", "224.0.0.1", "255.255.255.255",
                             "::", "::1", "febf::1", "ff02::1"}) {
        EXPECT_FALSE(ip_address::parse(text)->is_routable_unicast()) << text;
    }
    EXPECT_TRUE(ip_address::parse("0.0.0.0")->is_unspecified());
}

TEST(Address, PrefixLengthFitsTheFamily) {
    EXPECT_EQ(ip_prefix::parse("2001:db8::1/128")->to_string(), "2001:db8::1/128");
    for (const auto* text : {"192.0.2.1", "192.0.2.1/", "192.0.2.1/33", "192.0.2.1/-1", "2001:db8::1/129"}) {
        EXPECT_FALSE(ip_prefix::parse(text)) << text;
    }
}

TEST(Address, OnlyIpv6EndpointsHaveBrackets) {
    for (const auto* text : {"192.0.2.1:80", "[2001:db8::1]:65535"}) {
        EXPECT_EQ(ip_endpoint::parse(text)->to_string(), text);
    }
    for (const auto* text : {"192.0.2.1", "[192.0.2.1]:80", "2001:db8::1:80", "192.0.2.1:65536", ":80"}) {
        EXPECT_FALSE(ip_endpoint::parse(text)) << text;
    }
}

TEST(Address, MacTakesColonsOrHyphens) {
    EXPECT_EQ(mac_address::parse("02-AB-00-00-00-01")->to_string(), "02:ab:00:00:00:01");
    EXPECT_TRUE(mac_address::parse("01:00:5e:00:00:01")->is_group());
    for (const auto* text : {"02:00:00:00:00", "02:00:00:00:00:0g", "02.00.00.00.00.01", "2:0:0:0:0:1"}) {
        EXPECT_FALSE(mac_address::parse(text)) << text;
    }
}

TEST(Text, PrintableEscapesOnlyWhatCanDoHarm) {
    for (const auto& [text, shown] :
         std::initializer_list<std::pair<const char*, const char*>>{{"café 呼", "café 呼"},
                                                                    {"a\r\n\x1b[2J", R"(a\x0d\x0a\x1b[2J)"},
                                                                    {"\xc2\x9b", R"(\xc2\x9b)"},
                                                                    {"\xe2\x80\xa8", R"(\xe2\x80\xa8)"},
                                                                    {"\xc0\xaf", R"(\xc0\xaf)"},
                                                                    {"\xed\xa0\x80", R"(\xed\xa0\x80)"},
                                                                    {"\xe5\x91", R"(\xe5\x91)"}}) {
        EXPECT_EQ(printable(text), shown);
        EXPECT_EQ(printable(shown), shown);
    }
}

TEST(Text, QuoteCutsLongText) {
    EXPECT_EQ(quote("a\n"), R"("a\x0a")");
    EXPECT_EQ(quote(std::string(81, 'x')), '"' + std::string(80, 'x') + "...\"");
}

TEST(Text, TrimsComparesAndParses) {
    EXPECT_EQ(trimmed(" \ta b\r\n"), "a b");
    EXPECT_EQ(trimmed(" \n"), "");
    EXPECT_TRUE(equals_ignoring_case("MCData", "mcdATA"));
    EXPECT_FALSE(equals_ignoring_case("[", "{"));
    EXPECT_EQ(parse_decimal<std::uint8_t>("255"), 255);
    for (const auto* text : {"", "256", "-1", "+1", " 1", "1 "}) {
        EXPECT_FALSE(parse_decimal<std::uint8_t>(text)) << text;
    }
}

TEST(MsrpUri, IsTakenApart) {
    using testing::FieldsAre;
    using testing::Optional;
    EXPECT_THAT(msrp_uri::parse("MSRPS://u;x@[2001:db8::1]:65535/a/b+=;tcp;p=1"),
                Optional(FieldsAre(true, "2001:db8::1", 65535, "a/b+=", "tcp")));
    EXPECT_THAT(msrp_uri::parse("msrp://[::1]/a@b;ws"),
                Optional(FieldsAre(false, "::1", std::nullopt, "a@b", "ws")));
    EXPECT_THAT(msrp_uri::parse("msrp://relay.example:9;tcp"),
                Optional(FieldsAre(false, "relay.example", 9, "", "tcp")));
    for (const auto* text :
         {"", "msrp:", "sip://a/1;tcp", "msrp:/a/1;tcp", "msrp://a/1", "msrp://a/1;", "msrp:///1;tcp",
          "msrp://a:/1;tcp", "msrp://a:65536/1;tcp", "msrp://::1:9/1;tcp", "msrp://[::1/1;tcp",
          "msrp://[]/1;tcp", "msrp://a/1 2;tcp", "msrp://a/1;tcp\r\n", "msrp://caf\xe9/1;tcp"}) {
        EXPECT_FALSE(msrp_uri::parse(text)) << text;
    }
    EXPECT_EQ(make_msrp_uri(true, *ip_endpoint::parse("[::1]:9"), "s"), "msrps://[::1]:9/s;tcp");
}

TEST(MsrpUri, PathsAreComparedByMeaning) {
    const auto* path = "msrp://a.example:9/Id;tcp msrp://[2001:db8::1]:9/2;tcp";
    EXPECT_TRUE(is_same_path(path, "MSRP://user@%41.Example:9/Id;TCP;p=1 \t msrp://[2001:DB8:0::1]:9/2;tcp"));
    EXPECT_FALSE(is_same_path(path, first_uri(path)));
    EXPECT_FALSE(is_same_path("", path));
    for (const auto* other :
         {"msrps://a.example:9/Id;tcp", "msrp://b.example:9/Id;tcp", "msrp://a.example/Id;tcp",
          "msrp://a.example:9/id;tcp", "msrp://a.example:9/Id;ws", "msrp://a.example%:9/Id;tcp", "junk"}) {
        EXPECT_FALSE(is_same_path(first_uri(path), other)) << other;
    }
    EXPECT_EQ(last_uri(path), "msrp://[2001:db8::1]:9/2;tcp");
    EXPECT_EQ(session_of(path), "Id");
    EXPECT_EQ(session_of("junk"), "");
}

}  // namespace
}  // namespace mcrelay
