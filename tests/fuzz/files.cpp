// What the daemons read from disk. An input is a byte that says which kind it is, and its bytes.
#include "common/config.hpp"
#include "control/store/archive.hpp"
#include "control/store/records.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

namespace store = control::store;

enum class file_kind : std::uint8_t { configuration, session, event, count };

bool read_configuration(std::string_view bytes) {
    const auto settings = unless_refused([&] { return parse_config(bytes, "mcrelay.toml"); });
    if (!settings) {
        return false;
    }
    require(!settings->interfaces.empty() && settings->interfaces.size() <= most_interfaces &&
                !settings->dataplane.cores.empty(),
            "there are interfaces and workers");
    require(settings->media.first_port != 0 && settings->media.first_port <= settings->media.last_port,
            "the port range is not empty");
    require(settings->priority.emergency_reserve <= settings->dataplane.max_sessions,
            "the reserve is part of the capacity");
    return true;
}

std::string session_again(std::string_view bytes) {
    const auto [current, usage] = store::decode_session(bytes);
    return store::encode(current, usage);
}

std::string event_again(std::string_view bytes) {
    return store::encode(store::decode_event(bytes));
}

// It is given a good checksum, so that the reader behind that check is tried.
bool read_record(std::string_view bytes, std::string (*again)(std::string_view)) {
    const exact_copy record(store::sealed(std::string(bytes)));
    const auto written = unless_refused([&] { return again(record.view()); });
    require(!written || again(*written) == written, "a record survives being written and read");
    return written.has_value();
}

bool run_file(std::string_view input) {
    const auto kind = static_cast<file_kind>(take_byte(input) % static_cast<unsigned>(file_kind::count));
    return kind == file_kind::configuration
               ? read_configuration(input)
               : read_record(input, kind == file_kind::session ? session_again : event_again);
}

control::session session_with_every_part() {
    using namespace control;
    const message_leg_rules leg{.party_path = "msrp://a/1;tcp", .fingerprints = {"sha-256 AB"}};
    session made{.id = 7, .call_id = "call", .caller_tag = "a"};
    made.open_offer = offer{.lines = {{.reserved = claim{}}}, .messages = {{}}};
    made.dialogs.push_back({.streams = {{}}, .messages = {{.legs = {leg, leg}}}});
    made.dialogs[0].streams[0].flow.legs[caller].latch.emplace();
    made.hosted = hosting{.members = {{.leg = leg}}, .invited = invitation{}};
    return made;
}

std::vector<std::string> file_seeds() {
    const std::string least = "[[interface]]\nname = 'a'\ndevice = 'eth1'\naddresses = '192.0.2.1/24'\n";
    const std::string most = R"(run_dir = "/run/m"
log_level = "debug"
dataplane = {cores = [0, 1], huge_pages = true, max_sessions = 1_000, eal_arguments = ["-v"]}
media = {port_range = [10000, 20000], port_policy = "zero", latching = "any-source"}
msrp = {port = 2855, addresses = ["198.51.100.7"], timeout = "1m30s", member_backlog = "1.5MiB"}
limits = {max_bytes = 1000, max_time = "PT5M", max_rate = "64kbit/s", warn_percent = 80}
timeouts = {offer = "3m", idle = "unlimited", blocked = 30, reuse = "250ms"}
store.retention = "30d"
ng = {listen = "192.0.2.1:2223", allow = ["192.0.2.0/24"]}
metrics.listen = "[::1]:9464"
[priority]
trust = ["resource-priority"]
emergency_values = ["mcpttp.15"]
emergency_reserve = 1
emergency = {dscp = 46, max_bytes = "1GB"}
[[interface]]
name = "access" # comment
device = "0000:3b:00.0"
addresses = ["192.0.2.1/24", "2001:db8::1/64"]
gateway = ["192.0.2.254", "fe80::1"]
advertised_addresses = "203.0.113.7"
mac = "02:00:00:00:00:01"
vlan = 100
mtu = 9000
)";
    std::string wide = "\xff\xfe";
    for (const char letter : with_crlf(least)) {
        wide += {letter, '\0'};
    }
    const control::logged_event ending{.subject = {.members = {{}}, .reason = end_reason::idle}};
    const auto seed = [](file_kind kind, std::string_view bytes) {
        return static_cast<char>(kind) + std::string(bytes);
    };
    return {
        seed(file_kind::configuration, least),
        seed(file_kind::configuration, most),
        seed(file_kind::configuration, wide),
        seed(file_kind::session, store::unsealed(store::encode(session_with_every_part(), {}))),
        seed(file_kind::event, store::unsealed(store::encode(ending))),
    };
}

}  // namespace

const target files_target{"files", run_file, file_seeds};

}  // namespace mcrelay::fuzz
