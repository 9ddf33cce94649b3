// MSRP frames and URIs. An input is the sizes of the reads, a mark and the stream.
#include "common/msrp_uri.hpp"
#include "dataplane/msrp/frame_reader.hpp"
#include "dataplane/msrp/frame_writer.hpp"
#include "tests/fuzz/target.hpp"

namespace mcrelay::fuzz {
namespace {

namespace msrp = dataplane::msrp;
using step = msrp::frame_reader::step;

// The first 0xff and the byte after it stand for filler that ends just short of a limit of the reader.
std::string with_filler(std::string_view input) {
    std::string stream(input.substr(0, input.find('\xff')));
    input.remove_prefix(stream.size());
    if (take_byte(input) != 0) {
        const std::size_t choice = take_byte(input);
        const auto limit =
            choice < 128 ? msrp::frame_reader::largest_piece : msrp::frame_reader::largest_head;
        stream.append(limit - choice, 'x');
    }
    return stream.append(input);
}

struct seen_frame {
    std::string head;
    std::string body;
    // 0 until it ends.
    char flag = 0;

    bool operator==(const seen_frame&) const = default;
};

struct transcript {
    std::vector<seen_frame> frames;
    step last = step::more;

    bool operator==(const transcript&) const = default;
};

std::string described(const msrp::frame_head& head) {
    return fmt::format("{} {} {} {}\n{}\n{} {}-{}/{} {} {} {}\n{}\n{}{}", static_cast<int>(head.kind),
                       head.transaction, head.status, head.to_path, head.from_path, head.message_id,
                       head.range.first, head.range.last, head.range.total, static_cast<int>(head.failures),
                       head.wants_success_report, head.is_malformed, head.content_type, head.success_header,
                       head.other_headers);
}

template <typename Inspect>
transcript read_stream(const std::vector<exact_copy>& reads, Inspect inspect) {
    msrp::frame_reader reader;
    transcript seen;
    for (const auto& read : reads) {
        for (auto rest = read.view(); (seen.last = reader.next(rest)) != step::more;) {
            if (seen.last == step::head) {
                seen.frames.push_back({.head = described(reader.head())});
            } else if (seen.last == step::piece) {
                require(reader.piece().size() <= msrp::frame_reader::largest_piece, "a piece is bounded");
                seen.frames.back().body += reader.piece();
                seen.frames.back().flag = reader.flag();
                inspect(reader.head(), reader.piece());
            } else {
                return seen;
            }
        }
    }
    return seen;
}

void ignore_piece(const msrp::frame_head& /*head*/, std::string_view /*piece*/) {}

void check_paths(std::string_view to, std::string_view from) {
    require(is_same_path(to, from) == is_same_path(from, to), "paths compare alike both ways");
    for (auto rest = to; !rest.empty();) {
        const exact_copy text(take_uri(rest));
        const auto uri = msrp_uri::parse(text.view());
        require(uri == msrp_uri::parse(std::string(text.view())), "a URI equals its copy");
        require(!uri || uri->session == session_of(text.view()), "a URI names one session");
        require(!rest.empty() || text.view() == last_uri(to), "the last URI is the last one taken");
    }
}

// What a sender wrote must not become a second frame, or another body, on its way through the relay.
void check_relayed(const msrp::frame_head& head, std::string_view piece) {
    check_paths(head.to_path, head.from_path);
    std::string response;
    msrp::write_response(response, head, 200, "OK");
    const auto answered = read_stream({exact_copy(response)}, ignore_piece);
    require(answered.last == step::oversized_head ||
                (answered.frames.size() == 1 && answered.frames[0].flag == '$'),
            "a response is one frame");
    if (head.is_malformed || head.message_id.empty()) {
        return;
    }
    const message_leg_rules leg{.party_path = "msrp://b:1/b;tcp", .shown_path = "msrp://r:1/r;tcp"};
    const auto headers =
        fmt::format("{}{}Content-Type: {}\r\n", head.success_header, head.other_headers, head.content_type);
    msrp::output out(false);
    msrp::write_send(out, leg, {head.message_id, head.range, headers}, piece);
    const auto relayed = read_stream({exact_copy(out.text())}, ignore_piece);
    require(relayed.last == step::oversized_head ||
                (relayed.frames.size() == 1 && relayed.frames[0].body == piece),
            "a relayed chunk is one frame with the same body");
}

bool run_msrp(std::string_view input) {
    const auto sizes = take_part(input);
    const auto stream = with_filler(input);
    const auto whole = read_stream({exact_copy(stream)}, check_relayed);
    require(read_stream(cut(stream, sizes), ignore_piece) == whole, "where the reads end changes nothing");
    return whole.last == step::more && !whole.frames.empty() && whole.frames.back().flag != 0;
}

std::vector<std::string> msrp_seeds() {
    const std::string paths =
        "To-Path: msrps://u@[2001:db8::1]:2855/s1;tcp;x msrp://a%2eexample/s2;tcp\n"
        "From-Path: MSRPS://[2001:DB8:0::1]:2855/s1;TCP msrp://A.example/s2;tcp\n";
    const auto send = "MSRP t1 SEND\n" + paths + "Message-ID: m1\n";
    const auto seed = [](const std::string& sizes, const std::string& stream) {
        return sizes + part_mark + with_crlf(stream);
    };
    return {
        seed("\x01", send + "Byte-Range: 1-5/5\nSuccess-Report: yes\nFailure-Report: partial\nX-Own: 1\n" +
                         "Content-Type: text/plain\n\nhello\n-------t1$\n"),
        seed("\x07\x02", send + "Byte-Range: 0-0/0\n-------t1$\n\n" + send + "\n-------t1#\n"),
        seed("\x03", send + "Byte-Range: 6-*/*\nContent-Type: a/b\n\n--\n-------t1x\n-------t\n-------t1+\n"),
        seed("\x05\x40", send + "Content-Type: a/b\n\n\xff\x04-----\n-------t1$\n"),
        seed("\x10", "MSRP t2 200 OK\n" + paths + "-------t2$\nMSRP t3 REPORT\n" + paths +
                         "Message-ID: m1\nStatus: 000 413 Too large\n-------t3$\n"),
    };
}

}  // namespace

const target msrp_target{"msrp", run_msrp, msrp_seeds};

}  // namespace mcrelay::fuzz
