#include "control/cli/requests.hpp"

#include <iterator>
#include <sstream>

#include <gmock/gmock.h>

#include "control/cli/command_line.hpp"
#include "control/cli/command_table.hpp"

namespace mcrelay::cli {
namespace {

using testing::HasSubstr;

std::variant<arguments, help_text> parse(const std::string& line) {
    std::istringstream words(line);
    return parse_command_line({std::istream_iterator<std::string>(words), {}});
}

arguments typed(const std::string& line) {
    return std::get<arguments>(parse(line));
}

template <typename Build>
void expect_usage_error(Build build, const std::string& line, const std::string& cause) {
    EXPECT_THAT([&] { build(typed(line)); }, testing::ThrowsMessage<usage_error>(HasSubstr(cause))) << line;
}

TEST(CommandLine, GlobalOptionsStandOnEitherSide) {
    EXPECT_EQ(typed("--json --socket s list").options, typed("list --socket=s --json").options);
    EXPECT_EQ(typed("list --json").flag("--json"), true);
}

TEST(CommandLine, ValuesAreTakenAsTyped) {
    const auto given = typed("offer --call-id [a,b] --from-tag -x --to-tag list status");
    EXPECT_EQ(given.value("--call-id"), "[a,b]");
    EXPECT_EQ(given.value("--from-tag"), "-x");
    EXPECT_EQ(given.value("--to-tag"), "list");
    EXPECT_EQ(given.value("FILE"), "status");
    EXPECT_EQ(typed("offer -").value("FILE"), "-");
    EXPECT_EQ(typed("offer --to-tag= offer.sdp").value("FILE"), "offer.sdp");
}

TEST(CommandLine, NamesTheMistake) {
    const auto nothing = [](const arguments&) {};
    expect_usage_error(nothing, "--json", "no command");
    expect_usage_error(nothing, "shwo --call-id c", R"(unknown command "shwo")");
    expect_usage_error(nothing, "show --max-bytes 1",
                       R"(unknown option "--max-bytes"; see mcrelayctl show --help)");
    expect_usage_error(nothing, "offer a b", R"(unexpected argument "b")");
    expect_usage_error(nothing, "show --call-id", "--call-id");
    expect_usage_error(nothing, "limit --max-bytes 1 --max-bytes 1", "--max-bytes is given more than once");
    expect_usage_error(nothing, "--socket a status --socket b", "--socket is given more than once");
}

TEST(CommandLine, EveryCommandHasExamplesThatParse) {
    for (const auto& command : command_table()) {
        const auto help = std::get<help_text>(parse(command.name + " --help")).text;
        EXPECT_THAT(help, HasSubstr("Examples:\n  mcrelayctl " + command.name));
        for (const auto& example : command.examples) {
            EXPECT_EQ(typed(example.substr(0, example.find_first_of("<>|"))).command, command.name);
        }
    }
}

TEST(Requests, EachLimitReachesItsField) {
    const auto request = limits_request(
        typed("limit --call-id c --max-bytes 1kB --max-bytes-from-caller 0 --max-bytes-from-callee unlimited "
              "--max-time PT2S --max-message-bytes 3 --max-rate 4kbps --max-rate-from-caller 5 "
              "--max-rate-from-callee 6"));
    EXPECT_EQ(request.limits().ShortDebugString(),
              "max_bytes: 1000 max_bytes_from_caller: 0 max_bytes_from_callee: 18446744073709551615 "
              "max_time_ms: 2000 max_message_bytes: 3 max_rate: 4000 max_rate_from_caller: 5 "
              "max_rate_from_callee: 6");
    EXPECT_TRUE(limits_request(typed("limit --call-id c --max-bytes 0")).limits().has_max_bytes());
    expect_usage_error(limits_request, "limit --call-id c", "at least one limit");
    expect_usage_error(limits_request, "limit --call-id c --max-time -1",
                       R"(--max-time: "-1" is not a time)");
}

TEST(Requests, FromIsTheOffererAndToTheAnswerer) {
    const auto request = offer_request(
        typed("offer --port-policy Zero --from-interface access --from-format keyed-gre --from-family ipv6 "
              "--from-hide-topology --to-latching any-source --to-signalling-address 192.0.2.1 "
              "--to-expected-address 192.0.2.2 --to-hide-topology=false"));
    EXPECT_EQ(request.port_policy(), v1::PORT_POLICY_ZERO);
    EXPECT_EQ(
        request.offerer().ShortDebugString(),
        R"(interface: "access" format: TRANSPORT_KEYED_GRE family: ADDRESS_FAMILY_IPV6 hide_topology: true)");
    EXPECT_EQ(request.answerer().ShortDebugString(),
              R"(latching: LATCHING_ANY_SOURCE signalling_address: "192.0.2.1" )"
              R"(expected_address: "192.0.2.2" hide_topology: false)");
    expect_usage_error(offer_request, "offer --to-format tcp", "must be keyed-gre or gre-in-udp");
}

TEST(Requests, KeysAreStrictlyDecimal) {
    const auto request = answer_request(typed("answer --gre-key 010 --relay-gre-key 4294967295 --final"));
    EXPECT_EQ(request.gre_key(), 10);
    EXPECT_EQ(request.relay_gre_key(), 4294967295);
    EXPECT_TRUE(request.final());
    EXPECT_TRUE(answer_request(typed("answer --gre-key 0")).has_gre_key());
    EXPECT_FALSE(answer_request(typed("answer")).has_gre_key());
    for (const std::string key : {"-1", "+1", "4294967296", "0x10", "1.0", "1k"}) {
        expect_usage_error(answer_request, "answer --gre-key " + key, "from 0 to 4294967295");
    }
}

TEST(Requests, AGateTouchesOnlyItsDirection) {
    EXPECT_EQ(gate_request(typed("block --call-id c"), true).ShortDebugString(),
              R"(session { call_id: "c" } closed_from_caller: true closed_from_callee: true)");
    EXPECT_EQ(gate_request(typed("unblock --call-id c --from callee"), false).ShortDebugString(),
              R"(session { call_id: "c" } closed_from_callee: false)");
}

TEST(Requests, ASessionNeedsACallIdInUtf8) {
    EXPECT_EQ(existing_session(typed("show --call-id c --from-tag a --to-tag b --pass p")).ShortDebugString(),
              R"(call_id: "c" from_tag: "a" to_tag: "b" pass: "p")");
    expect_usage_error(existing_session, "delete", "delete needs --call-id");
    expect_usage_error(existing_session, "show --call-id caf\xe9",
                       R"(--call-id is not valid UTF-8: "caf\xe9")");
}

}  // namespace
}  // namespace mcrelay::cli
