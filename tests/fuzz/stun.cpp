// STUN checks and data in RFC 4571 frames. An input is the sizes of the reads, and then parts. A part's
// first byte says how far it is dressed up, since no mutation would find a checksum or a signature.
#include "tests/unit/dataplane/msrp/stun.hpp"

#include "dataplane/msrp/ice.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

using dataplane::msrp::ice_stream;

enum class dress : std::uint8_t { bare, framed, fingerprinted, signed_too, count };

std::string dressed(std::string_view part) {
    const auto how = static_cast<dress>(take_byte(part) % static_cast<unsigned>(dress::count));
    if (how == dress::bare || how == dress::framed) {
        return how == dress::bare ? std::string(part) : stun_builder::framed(std::string(part));
    }
    const unsigned high = take_byte(part);
    stun_builder::stun message(high << 8U | take_byte(part));
    message.add_raw(part).add_raw(std::string(-part.size() % 4, '\0'));
    return (how == dress::signed_too ? message.sign() : message).frame();
}

struct ice_outcome {
    bool is_open = true;
    std::string data;
    std::string to_peer;
    std::string user_name;
    bool is_nominated = false;

    bool operator==(const ice_outcome&) const = default;
};

ice_outcome receive_all(const std::vector<exact_copy>& reads) {
    const auto passwords = [](std::string_view name) {
        return name == stun_builder::user ? &stun_builder::password : nullptr;
    };
    ice_stream stream(*ip_endpoint::parse("192.0.2.1:32853"));
    ice_outcome seen;
    for (const auto& read : reads) {
        seen.is_open = seen.is_open && stream.receive(read.view(), passwords, seen.data, seen.to_peer);
    }
    seen.user_name = stream.user_name();
    seen.is_nominated = stream.take_nomination();
    return seen;
}

bool run_stun(std::string_view input) {
    const auto sizes = take_part(input);
    std::string stream;
    while (!input.empty()) {
        stream += dressed(take_part(input));
    }
    const auto whole = receive_all({exact_copy(stream)});
    require(receive_all(cut(stream, sizes)) == whole, "where the reads end changes nothing");
    require(whole.user_name == stun_builder::user ||
                (whole.user_name.empty() && whole.data.empty() && !whole.is_nominated),
            "nothing passes before a valid check");
    // The smallest request has 22 bytes, and its refusal 50.
    require(whole.to_peer.size() <= 3 * stream.size(), "responses are not much larger than requests");

    static const auto valid_check = stun_builder::check().sign().frame();
    auto wire = valid_check;
    ice_stream::send(stream.substr(std::min<std::size_t>(2, stream.size())), wire);
    require(stream.size() < 2 || receive_all({exact_copy(wire)}).data == stream.substr(2),
            "sent data is never taken for STUN");
    return whole.is_open && !whole.to_peer.empty();
}

std::vector<std::string> stun_seeds() {
    using stun_builder::check;
    const auto part = [](dress how, const std::string& bytes) {
        return part_mark + static_cast<char>(how) + bytes;
    };
    // Its type and its attributes.
    const auto message = [&](dress how, const stun_builder::stun& built) {
        return part(how, built.without_fingerprint().erase(2, 18));
    };
    using namespace std::string_literals;
    const auto addresses = check()
                               .add(0x0020, "\0\x01port"s + "v4")
                               .add(0x0001, "\0\x02pt"s + std::string(16, '6'))
                               .add(0x0009, "\0\0\x04\x01no"s)
                               .add(0x000a, "ww")
                               .add(0x8022, "software");
    return {
        "\x01" + message(dress::signed_too, stun_builder::nomination()) + part(dress::framed, "MSRP t SEND"),
        "\x05" + message(dress::fingerprinted, check()) + part(dress::bare, "\0\0"s),
        "\x15\x02" + message(dress::signed_too, addresses),
        "\x03" + message(dress::signed_too, check().add(0x7777, "x").add(0x8029, "tiebreak")),
        "\x09" + part(dress::bare, check().sign().add(0x0025).frame()),
    };
}

}  // namespace

const target stun_target{"stun", run_stun, stun_seeds};

}  // namespace mcrelay::fuzz
