// Bencode, and the ng requests in it. An input is a byte that says where a read ends, and the request.
#include "control/ng/request.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

namespace bencode = control::ng::bencode;

std::string bencoded(std::string_view text) {
    return fmt::format("{}:{}", text.size(), text);
}

std::string bencoded(const bencode::value& value) {
    if (value.type == bencode::kind::string) {
        return bencoded(value.text);
    }
    if (value.type == bencode::kind::integer) {
        return fmt::format("i{}e", value.text);
    }
    const bool has_keys = value.type == bencode::kind::dictionary;
    std::string bytes = has_keys ? "d" : "l";
    for (const auto& item : value.items) {
        bytes += (has_keys ? bencoded(item.key) : "") + bencoded(item);
    }
    return bytes + 'e';
}

// Turns "[word]" into a string with its length, so that a mutation of the word leaves good bencode.
std::string with_lengths(std::string_view input) {
    std::string bytes;
    while (!input.empty()) {
        const auto close = input.starts_with('[') ? input.find(']') : std::string_view::npos;
        const bool is_word = close != std::string_view::npos;
        bytes += is_word ? bencoded(input.substr(1, close - 1)) : std::string(1, input.front());
        input.remove_prefix(is_word ? close + 1 : 1);
    }
    return bytes;
}

bool run_ng(std::string_view input) {
    const std::size_t share = take_byte(input);
    const exact_copy request(with_lengths(input));
    const auto bytes = request.view();
    const auto message = unless_refused([&] { return bencode::parse(bytes); });
    if (!message) {
        return false;
    }
    const exact_copy start(bytes.substr(0, trimmed(bytes).size() * share / 256));
    require(!bencode::is_unfinished(bytes), "a whole request is not waited for");
    require(bencode::is_unfinished(start.view()), "the start of a request is waited for");
    const auto again = bencoded(*message);
    require(bencoded(bencode::parse(again)) == again, "a value survives being written and read");

    require(control::ng::method_of(control::ng::command_of(*message)).starts_with("ng."),
            "every request is counted under a known name");
    const auto asked = unless_refused([&] { return control::ng::decode(*message); });
    if (!asked) {
        return false;
    }
    const auto& ref = asked->offer.ref;
    for (const auto& name : {ref.call_id, ref.from_tag, ref.to_tag, ref.pass, asked->member,
                             asked->leg.call_id, asked->leg.from_tag}) {
        require(printable(name) == name, "names are plain text");
    }
    return true;
}

std::vector<std::string> ng_seeds() {
    const auto seed = [](std::string_view command, std::string_view rest) {
        return fmt::format(
            "\x80"
            "d[command][{}][call-id][c1][from-tag][a]{}e",
            command, rest);
    };
    return {
        "\001d7:command4:ping1:xli-12ed1:yleeee\r\n",
        seed("offer",
             "[sdp][v=0][direction]l[access][core]e[received-from]l[IP4][192.0.2.1]e[address-family][IP6]"
             "[flags]l[max-bytes=1.5MiB][max-time=1h30m][max-rate=64kbit/s][group][from-hide-topology]e"),
        seed("offer",
             "[sdp][v=0][member][m][from-format][keyed-gre][to-latching][any-source][port-policy][assign]"
             "[to-expected-address][2001:db8::1][max-time][PT1M0.5S][max-message-bytes][unlimited]"),
        seed("offer", "[attach-leg][c2][leg-from-tag][b][priority][emergency][max-rate-from-caller][10Mbps]"),
        seed("answer", "[to-tag][b][sdp][v=0][gre-key]i7e[relay-gre-key][8][flags]l[final][pass=2]e"),
        seed("query", "[flags]l[rollback]e[max-bytes-from-callee]i1000e"),
        seed("delete", "[member][m]"),
        seed("block media", ""),
        seed("offer",
             "[sdp][v=0][to-tag][b][sip-message-type][sip_reply][supports]l[load limit]e"
             "[rtpp-flags][max_bytes=1kB internal received-from-192.0.2.1 from-tag=c call-id=d from-user=e]"),
        seed("query", "10:rtpp-flags37:flags=[rollback] codec=[mask=[a b]] x"),
    };
}

}  // namespace

const target ng_target{"ng", run_ng, ng_seeds};

}  // namespace mcrelay::fuzz
