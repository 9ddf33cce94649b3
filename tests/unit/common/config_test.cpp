#include "common/config.hpp"

#include <gmock/gmock.h>

#include "common/error.hpp"

namespace mcrelay {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::ThrowsMessage;

// Four lines.
std::string interface(const std::string& name = "access", const std::string& device = "eth1",
                      const std::string& addresses = R"("192.0.2.1/24")") {
    return fmt::format("[[interface]]\nname = \"{}\"\ndevice = \"{}\"\naddresses = [{}]\n", name, device,
                       addresses);
}

config parse(const std::string& text) {
    return parse_config(text, "a.toml");
}

void expect_error(const std::string& text, int line, const std::string& cause) {
    const auto place = testing::StartsWith(fmt::format("a.toml:{}: ", line));
    EXPECT_THAT([&] { parse(text); }, ThrowsMessage<error>(testing::AllOf(place, HasSubstr(cause)))) << text;
}

TEST(Config, TheExampleShowsTheDefaults) {
    const auto example = load_config(EXAMPLE_CONFIG);
    const auto settings = [](const config& one) {
        return std::tie(one.run_dir, one.state_dir, one.log_level, one.dataplane.cores,
                        one.dataplane.huge_pages, one.dataplane.max_sessions, one.dataplane.idle_backoff,
                        one.dataplane.host_packets_per_second, one.media.first_port, one.media.last_port,
                        one.media.ports, one.media.latch, one.limits.defaults, one.limits.warn_percent,
                        one.timeouts.offer_ms, one.timeouts.idle_ms, one.timeouts.blocked_ms,
                        one.timeouts.reuse_ms);
    };
    const config defaults;
    EXPECT_TRUE(settings(example) == settings(defaults));
    EXPECT_EQ(example.interfaces.at(0).addresses.size(), 2);
}

TEST(Config, ReadsEveryKeyOfAnInterface) {
    const auto access = parse("\n" + interface("access", "eth1", R"("192.0.2.1/24", "2001:db8::1/64")") + R"(
        mac = "02:00:00:00:00:01"
        gateway = ["192.0.2.254", "fe80::1"]
        advertised_addresses = "203.0.113.7"
        vlan = 4094
        mtu = 1280
        hide_topology = true)")
                            .interfaces.at(0);
    EXPECT_EQ(access.origin, R"(a.toml:2: interface "access")");
    EXPECT_EQ(access.device, "eth1");
    EXPECT_EQ(access.mac, mac_address::parse("02:00:00:00:00:01"));
    EXPECT_THAT(access.gateways,
                ElementsAre(*ip_address::parse("192.0.2.254"), *ip_address::parse("fe80::1")));
    EXPECT_THAT(access.advertised_addresses, ElementsAre(*ip_address::parse("203.0.113.7")));
    EXPECT_EQ(access.vlan, 4094);
    EXPECT_EQ(access.mtu, 1280);
    EXPECT_TRUE(access.hide_topology);
}

TEST(Config, ReadsEveryOtherKey) {
    const auto read = parse(R"(
        run_dir = "run"
        state_dir = "state"
        log_level = "Debug"
        media = { port_range = [1024, 65535], port_policy = "ZERO", latching = "signalling-address" }
        timeouts = { offer = 1, idle = "unlimited", blocked = 0, reuse = "PT2S" }
        msrp.port = 1023
        metrics.listen = "[::1]:9464"
        ng.listen = "127.0.0.1:2223"
        [dataplane]
        cores = [2, 2]
        huge_pages = true
        max_sessions = 16_000_000
        idle_backoff = false
        host_packets_per_second = 5
        eal_arguments = ["--no-pci"]
        [limits]
        max_bytes = "1kB"
        max_bytes_from_caller = 0
        max_bytes_from_callee = 2
        max_time = 3
        max_message_bytes = 4
        max_rate = "5kbps"
        max_rate_from_caller = 6
        max_rate_from_callee = 7
        warn_percent = 100
    )" + interface());
    EXPECT_THAT((std::array{read.control_socket(), read.state_dir, read.log_level}),
                ElementsAre("run/control.sock", "state", "debug"));
    EXPECT_THAT(read.dataplane,
                testing::FieldsAre(ElementsAre(2, 2), true, 16'000'000, false, 5, ElementsAre("--no-pci")));
    EXPECT_THAT(read.media, testing::FieldsAre(1024, 65535, port_policy::zero, latching::signalling_address));
    EXPECT_THAT(read.limits, testing::FieldsAre(session_limits{1000, {0, 2}, 3000, 4, 5000, {6, 7}}, 100));
    EXPECT_THAT(read.timeouts, testing::FieldsAre(1000, unlimited, 0, 2000));
    EXPECT_EQ(read.metrics_listen, ip_endpoint::parse("[::1]:9464"));
    EXPECT_EQ(read.ng.listen, ip_endpoint::parse("127.0.0.1:2223"));
}

TEST(Config, ReadsTheMessageRelaysKeys) {
    const auto read = parse(R"(
        [msrp]
        port = 65535
        addresses = ["127.0.0.1", "2001:db8::7"]
        allow_local_peers = true
        certificate = "own.pem"
        private_key = "key.pem"
        ca = "ca.pem"
        bind_timeout = "100ms"
        timeout = "1h"
        member_backlog = "1GiB"
        max_connections = 1
        packets_per_second = 2
        require_client_certificate = false
    )" + interface());
    EXPECT_THAT(read.msrp,
                testing::FieldsAre(
                    65535, ElementsAre(*ip_address::parse("127.0.0.1"), *ip_address::parse("2001:db8::7")),
                    true, "own.pem", "key.pem", "ca.pem", false, milliseconds(100), milliseconds(3'600'000),
                    1U << 30U, 1, 2));
    EXPECT_EQ(parse("msrp.certificate = 'both.pem'\n" + interface()).msrp.private_key, "both.pem");
}

TEST(Config, ChecksTheMessageRelaysKeys) {
    expect_error("msrp.port = 0", 1, "from 1 to 65535");
    expect_error("msrp.addresses = ['224.0.0.1']", 1, "one unicast address of each family");
    expect_error("msrp.addresses = ['192.0.2.7',\n'192.0.2.8']", 2, "one unicast address of each family");
    expect_error("msrp.private_key = 'key.pem'", 1, "add msrp.certificate");
    expect_error("msrp.timeout = '99ms'", 1, "from 100ms to 1h");
    expect_error("msrp.bind_timeout = 'unlimited'", 1, "from 100ms to 1h");
    expect_error("msrp.member_backlog = 999_999", 1, "from 1MB to 1GiB");
    expect_error("msrp.max_connections = 0", 1, "from 1 to 1000000");

    const std::string range = "media.port_range = [2000, 2855]\n";
    expect_error(range, 1, "msrp.port 2855 is inside media.port_range");
    expect_error(range + "msrp.port = 2000", 2, "msrp.port 2000 is inside media.port_range");
    EXPECT_NO_THROW(parse(range + "msrp.addresses = ['192.0.2.7']\n" + interface()));
}

TEST(Config, AClassStartsFromTheCommonLimitsAndItsOwnDscp) {
    const auto read = parse(R"(
        limits = { max_bytes = 1, max_time = 2 }
        [priority]
        trust = ["mcdata-info", "resource-priority"]
        emergency_values = ["mcpttp.15", " esnet.1 "]
        emergency_reserve = 3
        preempt = true
        normal.dscp = 0
        emergency = { max_bytes = "unlimited", max_rate = 4 }
    )" + interface());
    using testing::FieldsAre;
    using testing::IsEmpty;
    EXPECT_THAT(read.priority, FieldsAre(ElementsAre(FieldsAre(0, read.limits.defaults, IsEmpty()),
                                                     FieldsAre(34, std::nullopt, IsEmpty()),
                                                     FieldsAre(46, session_limits{.time_ms = 2000, .rate = 4},
                                                               ElementsAre("mcpttp.15", "esnet.1"))),
                                         3, true, true, true));
    EXPECT_EQ(read.limits_for(priority_class::imminent_peril), read.limits.defaults);
}

TEST(Config, ChecksThePriorityAndNgKeys) {
    expect_error("priority.trust = ['everyone']", 1, R"("resource-priority" or "mcdata-info")");
    expect_error("priority.trust = ['resource-priority']", 1, "add priority.emergency_values");
    expect_error("priority.emergency_values = ['15']", 1, "Resource-Priority values");
    expect_error("priority.imminent_peril_values = ['a.1,b.2']", 1, "Resource-Priority values");
    expect_error("dataplane.max_sessions = 5\npriority.emergency_reserve = 6", 2, "from 0 to 5");
    expect_error("[priority.emergency]\ndscp = 64", 2,
                 "priority.emergency.dscp must be a whole number from 0 to 63");
    expect_error("[priority.emergency]\nmax_byte = 1", 2, "max_bytes");
    expect_error("[priority.imminent-peril]", 1, "imminent_peril");
    expect_error("priority.emergency = 46", 1, "[priority.emergency]");

    expect_error("ng.listen = '0.0.0.0:2223'", 1, "needs ng.allow");
    expect_error("ng.allow = ['sip.example.org']", 1, "ng.allow");
    expect_error("ng.socket = '" + std::string(108, 's') + "'", 1, "at most 107 bytes");
}

TEST(Config, ALimitForOneDirectionLeavesTheOtherUnlimited) {
    for (const auto sender : both_sides) {
        const auto line =
            fmt::format("limits.max_bytes_from_{} = 5\n", sender == caller ? "caller" : "callee");
        const auto limits = parse(line + interface()).limits.defaults;
        EXPECT_EQ(limits.bytes_from[sender], 5);
        EXPECT_EQ(limits.bytes_from[opposite(sender)], unlimited);
    }
}

TEST(Config, AnUnknownKeyGetsTheNearestValidOne) {
    expect_error("[dataplane]\nhugepages = true", 2,
                 R"(unknown key "hugepages" in [dataplane]; the nearest valid one is huge_pages)");
    expect_error("\n[[interfaces]]", 2,
                 R"(unknown table "interfaces"; the nearest valid one is [[interface]])");
    expect_error("[media]\nmax_byte = 1", 2, "max_bytes, which belongs in [limits]");
    expect_error(interface() + "run_dir = 'x'", 5, "run_dir, which belongs at the top of the file");
    expect_error("zebra = 1\naardvark = 2", 1, "zebra");
}

TEST(Config, AWrongValueSaysWhatIsValid) {
    expect_error("[dataplane]\nmax_sessions = 0", 2,
                 "dataplane.max_sessions must be a whole number from 1 to 16000000, not 0");
    expect_error("dataplane.huge_pages = 'no'", 1, R"(true or false, without quotes, not "no")");
    expect_error("dataplane.cores = 4", 1, "a list of 1 to 64 core numbers");
    expect_error("dataplane.cores = [1,\n-1]", 2, "from 0 to 1023, not -1");
    expect_error("media.latching = true", 1, R"("off", "any-source" or "signalling-address", not true)");
    expect_error("media.port_range = [80, 2000]", 1, "from 1024 to 65535");
    expect_error("media.port_range = [3000, 2000]", 1, "above the last");
    expect_error("media.port_range = 3000", 1, "[first, last]");
    expect_error("limits.max_bytes = -1", 1, R"(limits.max_bytes: "-1" is not a volume)");
    expect_error("limits.max_time = 1.5", 1, "a string with a unit");
    expect_error("limits.warn_percent = 101", 1, "from 1 to 100");
    expect_error("timeouts.idle = 0", 1, "to turn it off");
    expect_error("timeouts.reuse = 'unlimited'", 1, "a finite time");
    expect_error("metrics.listen = 'localhost:9464'", 1, "an IP address and a port");
    expect_error("limits = 5", 1, "written as [limits]");
    expect_error("[interface]", 1, "written as [[interface]]");
    expect_error("\nrun_dir = /run", 2, "not valid TOML");
}

TEST(Config, TheSocketsMustFitTheirAddress) {
    const auto run_dir = [](std::size_t length) { return "run_dir = '" + std::string(length, 'd') + "'\n"; };
    EXPECT_EQ(parse(run_dir(92) + interface()).dataplane_socket().size(), 107);
    expect_error(run_dir(93), 1, "use at most 92");
}

TEST(Config, ChecksAnInterface) {
    expect_error("", 1, "there is no interface");
    expect_error("[[interface]]\nname = 'a'", 1, "device is missing");
    expect_error(interface("sixteen-letters-"), 2, "1 to 15");
    expect_error(interface("a/b"), 2, "Linux interface name");
    expect_error(interface("all"), 2, "reserves");
    expect_error(interface("eth1"), 2, "is also a device");
    expect_error(interface("a", "eth1", ""), 4, "1 to 8 addresses");
    expect_error(interface("a", "eth1", "'192.0.2.1'"), 4, "prefix length");
    expect_error(interface("a", "eth1", "'fe80::1/64'"), 4, "routable unicast");
    expect_error(interface("a", "eth1", "'192.0.2.255/24'"), 4, "routable unicast");
    expect_error(interface("a", "eth1", "'192.0.2.1/24', '192.0.2.1/25'"), 4, "already an address");
    expect_error(interface("a", "eth1", "'2001:db8::1/64'") + "mtu = 1279", 5, "at least 1280");
    expect_error(interface() + "vlan = 4095", 5, "from 1 to 4094");
    expect_error(interface() + "mac = '01:00:5e:00:00:01'", 5, "unicast MAC");
    expect_error(interface() + "gateway = '192.0.3.1'", 5, "inside one of the interface's prefixes");
    expect_error(interface() + "gateway = '192.0.2.1'", 5, "own address");
    expect_error(interface() + "gateway = ['192.0.2.2', '192.0.2.3']", 5, "one of each family");
    expect_error(interface() + "advertised_addresses = '2001:db8::1'", 5, "no address of that family");
    EXPECT_NO_THROW(parse(interface("a", "eth1", "'192.0.2.255/31'") + "gateway = '192.0.2.254'\nmtu = 576"));
}

TEST(Config, ChecksInterfacesAgainstEachOther) {
    const std::string other = "'198.51.100.1/24'";
    expect_error(interface() + interface("access", "eth2", other), 6, "also named");
    expect_error(interface() + interface("core", "eth2"), 8, R"(already an address of interface "access")");
    expect_error(interface() + interface("core", "access", other), 2, "is also a device");

    const auto shared = interface() + interface("core", "eth1", other);
    expect_error(shared, 7, "a different vlan");
    expect_error(shared + "vlan = 7\nmac = '02:00:00:00:00:01'", 7, "the same mac");
    EXPECT_EQ(parse(shared + "vlan = 7").interfaces.size(), 2);
}

TEST(Config, EncodingAndLineEndingsChangeNothing) {
    const auto saved_as = [](std::string bytes, const std::string& line_end, const std::string& before,
                             const std::string& after) {
        for (const char letter : "# comment\n" + interface()) {
            for (const char unit : letter == '\n' ? line_end : std::string{letter}) {
                bytes.append(before).append(1, unit).append(after);
            }
        }
        return bytes;
    };
    const std::string zero(1, '\0');
    for (const auto& bytes : {saved_as("\xef\xbb\xbf", "\r\n", "", ""), saved_as("", "\r", "", ""),
                              saved_as("\xff\xfe", "\r\n", "", zero), saved_as("\xfe\xff", "\n", zero, ""),
                              saved_as("", "\n", "", zero)}) {
        EXPECT_EQ(parse(bytes).interfaces.at(0).origin, R"(a.toml:2: interface "access")");
    }
    expect_error("\r\n# caf\xe9\r\n", 2, "save the file as UTF-8");
}

TEST(Config, ReadsEachFormOfARedisUrl) {
    const std::vector<std::pair<std::string, redis_config>> cases{
        {"unix:///run/redis.sock", {.socket = "/run/redis.sock"}},
        {"unix://:p%2fw@/run/a@b.sock", {.socket = "/run/a@b.sock", .password = "p/w"}},
        {" REDIS://redis-1.example.org/ ", {.host = "redis-1.example.org"}},
        {"redis://me:p:w@d@192.0.2.7:7000/3",
         {.host = "192.0.2.7", .port = 7000, .database = 3, .user = "me", .password = "p:w@d"}},
        {"redis://me@[2001:db8::7]:7000", {.host = "2001:db8::7", .port = 7000, .user = "me"}},
    };
    for (const auto& [url, expected] : cases) {
        EXPECT_EQ(parse(fmt::format("[store]\nredis = '{}'\n{}", url, interface())).redis, expected) << url;
    }
}

TEST(Config, RefusesABadRedisUrlWithoutShowingItsPassword) {
    const std::vector<std::pair<std::string, std::string>> cases{
        {"rediss://:secret@a", "TLS"},        {"secret@a:6379", "scheme"},
        {"redis://:secret@", "host"},         {"redis://:secret/x@a", "host"},
        {"redis://:secret@[::1", "host"},     {"redis://:secret@a:0", "port"},
        {"redis://:secret%2@a", "%25"},       {"redis://:secret@a/db", "database"},
        {"unix://:secret@run/x", "absolute"},
    };
    for (const auto& [url, cause] : cases) {
        const auto text = fmt::format("[store]\nredis = '{}'\n{}", url, interface());
        expect_error(text, 2, cause);
        EXPECT_THAT([&] { parse(text); }, ThrowsMessage<error>(testing::Not(HasSubstr("secret"))));
    }
    expect_error("[store]\nstandby = true\n" + interface(), 2, "it needs store.redis");
    expect_error("[store]\nredis = 'redis://:p@a'\nredis_password_file = 'f'\n" + interface(), 3, "only one");
}

TEST(Config, DeepNestingIsAnErrorAndNoCrash) {
    std::string key = "a";
    for (int depth = 0; depth < 10'000; ++depth) {
        key += ".a";
    }
    expect_error(key + " = 1", 1, "unknown table");
    expect_error(key + ".a = 1", 1, "nested too deeply");
}

TEST(Config, AFileMustBeReadableAndSmall) {
    EXPECT_THAT([] { load_config("absent.toml"); }, ThrowsMessage<error>(HasSubstr("No such file")));
    EXPECT_THAT([] { load_config("."); }, ThrowsMessage<error>(HasSubstr("Is a directory")));

    auto text = interface();
    text.resize(std::size_t{1024} * 1024, '#');
    EXPECT_NO_THROW(parse(text));
    EXPECT_THAT([&] { parse(text + '#'); }, ThrowsMessage<error>(HasSubstr("at most 1 MiB")));
}

}  // namespace
}  // namespace mcrelay
