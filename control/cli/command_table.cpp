#include "control/cli/command_table.hpp"

#include <fmt/core.h>

namespace mcrelay::cli {
namespace {

option_group negotiated_session() {
    return {"Session (a whole SIP message supplies the Call-ID and tags itself)",
            {{"--call-id", "ID", "The SIP Call-ID"},
             {"--from-tag", "TAG", "The offerer's tag"},
             {"--to-tag", "TAG", "The answerer's tag"},
             {"--pass", "NAME", "Tells apart the passes of one call through this relay"}}};
}

option_group existing_session() {
    return {"Session",
            {{"--call-id", "ID", "The SIP Call-ID (required)"},
             {"--from-tag", "TAG", "Either party's tag, where sessions share a Call-ID"},
             {"--to-tag", "TAG", "The other party's tag"},
             {"--pass", "NAME", "Tells apart the passes of one call through this relay"}}};
}

option_group forked() {
    return {"Forks", {{"--via-branch", "NAME", "Tells apart the targets to which a proxy sends one offer"}}};
}

option_group body() {
    return {
        "Body",
        {{"FILE", "PATH", "The body, at most 64 KiB; standard input if absent or -"},
         {"--content-type", "TYPE", "The body's Content-Type; not needed for SDP or a whole SIP message"}}};
}

option_group limits() {
    return {"Limits (each may be \"unlimited\"; 0 is a limit of zero)",
            {{"--max-bytes", "SIZE", "Both directions together: 1000, 10MB, 2GiB"},
             {"--max-bytes-from-caller", "SIZE", "What the party that made the first offer sends"},
             {"--max-bytes-from-callee", "SIZE", "What the other party sends"},
             {"--max-time", "TIME", "From the first answer: 90, 90s, 5m, PT5M"},
             {"--max-message-bytes", "SIZE", "One MSRP message or file"},
             {"--max-rate", "RATE", "Both directions together: 64000, 64kbit/s, 10Mbps"},
             {"--max-rate-from-caller", "RATE", "What the caller sends"},
             {"--max-rate-from-callee", "RATE", "What the callee sends"}}};
}

option_group priority() {
    return {"Priority", {{"--priority", "CLASS", "normal, imminent-peril or emergency"}}};
}

option_group party(const std::string& title, const std::string& prefix) {
    return {title,
            {{prefix + "user", "ID", "Its MCData ID or SIP URI; by default the first body's"},
             {prefix + "interface", "NAME", "The interface that faces it; by default the route decides"},
             {prefix + "format", "FORMAT", "Its tunnel format: keyed-gre or gre-in-udp"},
             {prefix + "family", "FAMILY", "Of the relay's address in offers to it: ipv4 or ipv6"},
             {prefix + "latching", "MODE", "off, any-source or signalling-address"},
             {prefix + "signalling-address", "IP", "Where its SIP messages come from"},
             {prefix + "expected-address", "IP", "Where its media is expected to come from"},
             {prefix + "hide-topology", "", "Keep other parties' addresses from it; =false undoes that"}}};
}

command_spec offer() {
    return {"offer",
            "Start or change a session, and print the body to send on",
            {body(),
             negotiated_session(),
             forked(),
             limits(),
             priority(),
             {"Offer",
              {{"--port-policy", "POLICY", "A tunnel's port in SDP: follow, zero or assign"},
               {"--group", "", "Start a group, to which each answer adds a member"},
               {"--resource-priority", "VALUES", "That header, where the configuration trusts it"}}},
             party("The offerer", "--from-"),
             party("The answerer", "--to-")},
            {"offer --call-id c1 --from-tag alice --max-bytes 10MB --max-time 5m offer.sdp",
             "offer --to-interface core --to-format gre-in-udp < invite.sip"}};
}

command_spec answer() {
    return {"answer",
            "Complete an offer, and print the body to send on",
            {body(),
             negotiated_session(),
             forked(),
             limits(),
             priority(),
             {"Answer",
              {{"--gre-key", "KEY", "The answerer's key in decimal, where the body has none"},
               {"--relay-gre-key", "KEY", "The key for the offerer's leg; by default a random one"},
               {"--final", "", "The answer is in a 2xx response, which ends the other forks"},
               {"--to-user", "ID", "The answerer's MCData ID or SIP URI; by default the offer's"},
               {"--signalling-address", "IP", "Where the answerer's SIP messages come from"}}}},
            {"answer --call-id c1 --from-tag alice --to-tag bob --gre-key 4711 answer.sdp",
             "answer --relay-gre-key 1001 < 200-ok.sip"}};
}

command_spec add_member() {
    return {"add-member",
            "Take a party's offer to a group or a communication, and print the relay's answer",
            {body(),
             existing_session(),
             limits(),
             priority(),
             {"Member",
              {{"--member", "NAME", "Its name (required); that of a present member makes this a re-offer"},
               {"--from-user", "ID", "Its MCData ID or SIP URI; by default the body's"},
               {"--group", "", "Start a group if there is no such session"}}}},
            {"add-member --call-id g1 --member dave dave.sdp",
             "add-member --group --call-id g2 --member erin --max-bytes 1MB erin.sdp"}};
}

command_spec attach() {
    return {"attach",
            "Put a pre-established leg into a communication, and print an offer for inviting others",
            {existing_session(),
             limits(),
             priority(),
             {"Leg",
              {{"--leg-call-id", "ID", "The pre-established session (required)"},
               {"--leg-from-tag", "TAG", "Its tag, where sessions share that Call-ID"},
               {"--member", "NAME", "Its name in the communication; by default its tag"},
               {"--from-user", "ID", "Its MCData ID or SIP URI; by default the leg's"},
               {"--group", "", "A new communication is a group, instead of one to one"}}}},
            {"attach --call-id c1 --leg-call-id p1 --max-bytes 10kB",
             "attach --call-id g1 --leg-call-id p2 --member bob"}};
}

command_spec gate(const std::string& name, const std::string& summary) {
    return {
        name,
        summary,
        {existing_session(),
         {"Direction", {{"--from", "PARTY", "Only what the caller or the callee sends; by default both"}}}},
        {name + " --call-id c1", name + " --call-id c1 --from callee"}};
}

command_spec top() {
    return {"top",
            "Show live rates, drops and the busiest sessions",
            {{"View",
              {{"--interval", "TIME", "What each view measures, from 100ms to 10s; by default 1s"},
               {"--sessions", "N", "How many sessions to show, up to 100; by default 20"},
               {"--sort", "ORDER", "bytes or packets; by default bytes"},
               {"--count", "N", "Exit after this many views"},
               {"--plain", "", "Print one view after another, as when the output is no terminal"}}}},
            {"top", "top --json --count 1 --sort packets"}};
}

command_spec capture() {
    auto session = existing_session();
    session.options.front().help = "The SIP Call-ID; without it, all dropped packets";
    return {"capture",
            "Write a session's packets, or dropped ones with their reason, as pcapng",
            {session,
             {"Packets",
              {{"--dropped", "", "Only packets that are dropped"},
               {"--reason", "REASON", "Only packets that are dropped for this reason, such as no_session"},
               {"--snap-length", "BYTES", "What to keep of each frame; by default and at most 2048"}}},
             {"Output",
              {{"--output", "PATH", "The file to write; standard output if absent or -"},
               {"--count", "N", "End after this many packets, up to 10000000; by default 10000"},
               {"--duration", "TIME", "End after this long, up to 24h; by default 10m"}}}},
            {"capture --call-id c1 --output c1.pcapng", "capture --dropped | wireshark -k -i -"}};
}

}  // namespace

option_group global_options() {
    return {"Options",
            {{"--socket", "PATH", fmt::format("By default $MCRELAY_SOCKET, or else {}", default_socket)},
             {"--json", "", "Print JSON"}}};
}

std::vector<command_spec> command_table() {
    return {
        {"status",
         "Show the node, and exit 0 only if both daemons are ready",
         {},
         {"status", "status --json"}},
        offer(),
        answer(),
        {"rollback",
         "Forget an offer that was refused",
         {existing_session(), forked()},
         {"rollback --call-id c1", "rollback --call-id c1 --from-tag alice"}},
        add_member(),
        {"remove-member",
         "Take a member out of a group or a communication",
         {existing_session(), {"Member", {{"--member", "NAME", "Its name or tag (required)"}}}},
         {"remove-member --call-id g1 --member bob", "remove-member --call-id g1 --member bob --json"}},
        {"pre-establish",
         "Take the offer of a pre-established session, and print the relay's answer",
         {body(),
          negotiated_session(),
          {"Client", {{"--from-user", "ID", "Its MCData ID or SIP URI; by default the body's"}}}},
         {"pre-establish --call-id p1 --from-tag alice offer.sdp", "pre-establish < invite.sip"}},
        attach(),
        {"detach",
         "Take the pre-established leg with this Call-ID out of its communication",
         {existing_session()},
         {"detach --call-id p1", "detach --call-id p1 --from-tag alice"}},
        {"limit",
         "Change the limits of a live session",
         {existing_session(), limits()},
         {"limit --call-id c1 --max-bytes 20MB", "limit --call-id c1 --max-time unlimited"}},
        {"priority",
         "Raise or cancel the priority of a live session",
         {existing_session(), priority()},
         {"priority --call-id c1 --priority emergency", "priority --call-id c1 --priority normal"}},
        gate("block", "Stop a session's traffic"),
        gate("unblock", "Restart traffic that block stopped"),
        {"show",
         "Show one session, and why it carries nothing",
         {existing_session()},
         {"show --call-id c1", "show --call-id c1 --json"}},
        {"list",
         "List sessions, oldest first",
         {{"Filters (a session must match all that are given)",
           {{"--user", "NAME", "A party's MCData ID, SIP URI or tag, or a member: alice, alice@example.org"},
            {"--address", "IP", "A party's media or signalling address, or a prefix: 192.0.2.0/24"},
            {"--state", "STATE", "offered, active or blocked"},
            {"--priority", "CLASS", "normal, imminent-peril or emergency"}}},
          {"Paging", {{"--page-size", "N", "Sessions to fetch at a time, from 1 to 1000"}}}},
         {"list", "list --user alice --state blocked", "list --json | jq -r '.[].call_id'"}},
        {"delete",
         "End a session, or one fork of it, and show its usage",
         {existing_session(), forked()},
         {"delete --call-id c1", "delete --call-id c1 --from-tag alice --to-tag bob"}},
        {"drain",
         "Refuse new sessions, and show how many remain",
         {{"Drain",
           {{"--cancel", "", "Take new sessions again"},
            {"--wait", "", "Exit only once no session remains"},
            {"--timeout", "TIME", "With --wait, fail if some remain after this long: 90s, 10m"}}}},
         {"drain", "drain --wait --timeout 10m", "drain --cancel"}},
        {"promote", "Make this node of a pair the active one", {}, {"promote"}},
        {"demote", "Make this node of a pair a silent standby", {}, {"demote"}},
        {"doctor",
         "Check this host and a configuration, change nothing, and print the fix for each problem",
         {{"Doctor", {{"--config", "FILE", "By default /etc/mcrelay/mcrelay.toml"}}}},
         {"doctor", "doctor --config mcrelay.toml --json"}},
        {"reload",
         "Apply the configuration file again, and name the changes that need a restart",
         {},
         {"reload", "reload --json | jq .needs_restart"}},
        {"backup",
         "Write a consistent copy of the running relay's sessions, events and usage records",
         {{"Backup",
           {{"FILE", "PATH", "Where to write it; an earlier file is replaced only by a whole backup"}}}},
         {"backup /srv/backup/mcrelay.db"}},
        {"usage",
         "Export the usage records of ended sessions; with --json, as JSON Lines",
         {{"Records (a time is 2026-12-01T08:00:00Z, a date in UTC, or an age such as 2h)",
           {{"--after", "SEQUENCE", "Only those after this one, to go on from an earlier export"},
            {"--since", "TIME", "Only sessions that ended at or after this time"},
            {"--until", "TIME", "Only sessions that ended before this time"}}},
          {"Output",
           {{"--csv", "", "Print CSV that is safe to open in a spreadsheet"},
            {"--page-size", "N", "Records to fetch at a time, from 1 to 1000"}}}},
         {"usage --since 2h", "usage --csv --since 2026-12-01 --until 2027-01-01 > december.csv",
          "usage --json --after 41"}},
        {"stats", "Show totals, and drops by reason", {}, {"stats", "stats --json | jq .drops"}},
        top(),
        capture(),
        {"events",
         "Print events as they happen",
         {{"Stream",
           {{"--after", "SEQUENCE", "Resume after this event; by default the stream starts now"},
            {"--count", "N", "Exit after this many events"}}}},
         {"events", "events --json --after 41 --count 1"}},
    };
}

}  // namespace mcrelay::cli
