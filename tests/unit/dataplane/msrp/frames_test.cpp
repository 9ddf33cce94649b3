#include <random>
#include <string>
#include <vector>

#include <fmt/core.h>
#include <gmock/gmock.h>

#include "dataplane/msrp/frame_reader.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

using reading_step = frame_reader::step;
// Each frame as "transaction flag body", then the reader's complaint if it had one.
using transcript = std::vector<std::string>;

constexpr auto largest_piece = frame_reader::largest_piece;

std::string head_of(const std::string& id) {
    return fmt::format("MSRP {} SEND\r\nTo-Path: msrp://a/1;tcp\r\nFrom-Path: msrp://b/2;tcp\r\n", id);
}

std::string frame(const std::string& id, const std::string& body, char flag = '$') {
    return fmt::format("{}\r\n{}\r\n-------{}{}\r\n", head_of(id), body, id, flag);
}

// Each segment is a copy that is spoilt after its turn, as a socket's buffer is.
template <typename NextSize>
transcript read_in_segments(std::string_view stream, NextSize next_size) {
    frame_reader reader;
    transcript seen;
    std::string body;
    while (!stream.empty()) {
        std::string segment(stream.substr(0, next_size()));
        stream.remove_prefix(segment.size());
        std::string_view input = segment;
        for (reading_step next{}; (next = reader.next(input)) != reading_step::more;) {
            if (next == reading_step::not_msrp || next == reading_step::oversized_head) {
                seen.emplace_back(next == reading_step::not_msrp ? "not MSRP" : "oversized");
                return seen;
            }
            if (next == reading_step::piece) {
                EXPECT_LE(reader.piece().size(), largest_piece);
                body += reader.piece();
            }
            if (next == reading_step::piece && reader.flag() != 0) {
                seen.push_back(fmt::format("{} {} {}", reader.head().transaction, reader.flag(), body));
                body.clear();
            }
        }
        EXPECT_TRUE(input.empty());
        segment.assign(segment.size(), '?');
    }
    if (!reader.is_between_frames()) {
        seen.emplace_back("unfinished");
    }
    return seen;
}

transcript read_cut_at(std::string_view stream, std::size_t cut) {
    return read_in_segments(stream, [&] { return std::exchange(cut, stream.size()); });
}

void expect_however_cut(const std::string& stream, const transcript& expected) {
    ASSERT_EQ(read_in_segments(stream, [] { return 1; }), expected) << stream;
    for (std::size_t cut = 1; cut <= stream.size(); ++cut) {
        ASSERT_EQ(read_cut_at(stream, cut), expected) << "cut at " << cut << " of " << stream;
    }
}

TEST(frame_reader, frames_are_the_same_however_the_stream_is_cut) {
    const std::string response = "MSRP resp 200 OK\r\nTo-Path: a\r\nFrom-Path: b\r\n-------resp$\r\n";
    expect_however_cut(frame("one1", "hello", '+') + "\r\n\r\n" + response + frame("two2", "\r\n", '#'),
                       {"one1 + hello", "resp $ ", "two2 # \r\n"});
    expect_however_cut(frame("abcd", "") + frame("efgh", "-"), {"abcd $ ", "efgh $ -"});
    // No body at all, and an empty one whose end-line shares the blank line's ending.
    expect_however_cut(head_of("abcd") + "-------abcd+\r\n" + head_of("efgh") + "\r\n-------efgh#\r\n",
                       {"abcd + ", "efgh # "});
    expect_however_cut(head_of("abcd") + "\r\nbody\r\n-------abcd$\r", {"unfinished"});
}

TEST(frame_reader, what_only_looks_like_the_end_line_is_body) {
    for (const std::string body :
         {"\r\n-------abcd", "\r\n-------abcd$", "\r\n-------abcd$\r", "\r\n-------abcd$\n",
          "\r\n-------abcde$\r\n", "\r\n-------abc$\r\n", "\r\n-------ABCD$\r\n", "\r\n-------abcd!\r\n",
          "\r\n------abcd$\r\n", "\r\n--------abcd$\r\n", "\n-------abcd$\r\n", "x-------abcd$\r\n"}) {
        // A space keeps the real end-line's CRLF from completing it.
        expect_however_cut(frame("abcd", body + " "), {"abcd $ " + body + " "});
    }
}

TEST(frame_reader, the_end_line_is_found_at_every_alignment_and_after_any_dashes) {
    for (std::size_t before = 0; before < 140; ++before) {
        for (const std::size_t dashes : {0, 1, 3, 4, 7, 8, 70}) {
            const auto body = std::string(before, 'x') + std::string(dashes, '-');
            const auto stream = frame("-a--", body) + frame("next", std::string(100, 'y'));
            ASSERT_EQ(read_cut_at(stream, stream.size()),
                      (transcript{"-a-- $ " + body, "next $ " + std::string(100, 'y')}));
        }
    }
}

TEST(frame_reader, an_end_line_may_straddle_the_end_of_a_piece) {
    const auto start = head_of("abcd").size() + 2;
    for (const std::size_t pieces : {1, 2}) {
        for (auto size = pieces * largest_piece - 18; size <= pieces * largest_piece + 18; ++size) {
            const auto body = std::string(size - 13, 'x') + "\r\n-------abcd";
            const auto stream = frame("abcd", body, '+') + frame("next", "y");
            const transcript expected{"abcd + " + body, "next $ y"};
            for (const auto cut : {stream.size(), start + pieces * largest_piece, start + size,
                                   start + size + 1, start + size + 15}) {
                ASSERT_TRUE(read_cut_at(stream, cut) == expected) << size << " bytes, cut at " << cut;
            }
        }
    }
}

// The body and the flag, by a plain search from the blank line on.
std::string naive_reading(const std::string& after_head) {
    const std::string mark = "\r\n-------abcd";
    for (auto at = after_head.find(mark);; at = after_head.find(mark, at + 1)) {
        const auto rest = after_head.substr(at + mark.size(), 3);
        if (rest == "$\r\n" || rest == "+\r\n" || rest == "#\r\n") {
            return fmt::format("abcd {} {}", rest[0], after_head.substr(2, std::max<std::size_t>(at, 2) - 2));
        }
    }
}

TEST(frame_reader, agrees_with_a_plain_search_on_random_bodies) {
    const std::vector<std::string> parts{
        "\r\n",        "\r", "-",     "----", "-------",           "\r\n-------", "abcd", "\r\n-------abcd",
        "-------abcd", "+",  "#\r\n", "x",    std::string(61, 'x')};
    // NOLINTNEXTLINE(cert-msc32-c,cert-msc51-cpp): a failure must come again.
    std::mt19937 random(4975);
    for (int round = 0; round < 3000; ++round) {
        std::string rest = "\r\n";
        rest.append(round % 20 == 0 ? largest_piece - random() % 100 : 0, 'x');
        for (auto count = random() % 30; count > 0; --count) {
            rest += parts[random() % parts.size()];
        }
        rest += "\r\n-------abcd$\r\n";
        const auto longest = rest.size() > largest_piece / 2 ? 2000 : 1 + random() % 200;
        const auto seen = read_in_segments(head_of("abcd") + rest, [&] { return 1 + random() % longest; });
        ASSERT_TRUE(seen.at(0) == naive_reading(rest)) << "round " << round;
    }
}

TEST(frame_reader, gives_up_on_other_protocols_and_on_heads_over_the_bound) {
    for (const auto* stream : {"G", "MSRQ", "msrp abcd SEND\r\n", "MSRP abcd\r\n", "MSRP  SEND\r\n",
                               "MSRP abcd SEND\n", "MSRP abcd SEND\r\nA: b\rC: d\r\n"}) {
        expect_however_cut(stream, {"not MSRP"});
    }
    const auto with_head_of = [](std::size_t size) {
        auto head = head_of("abcd") + "X: ";
        head.resize(size - 4, 'x');
        return head + "\r\n\r\nbody\r\n-------abcd$\r\n";
    };
    for (const std::size_t cut : {1, 8191, 8192, 100'000}) {
        EXPECT_EQ(read_cut_at(with_head_of(8192), cut), transcript{"abcd $ body"});
        EXPECT_EQ(read_cut_at(with_head_of(8193), cut), transcript{"oversized"});
        EXPECT_EQ(read_cut_at("MSRP " + std::string(50'000, 'x'), cut), transcript{"oversized"});
    }
}

class frame_heads : public testing::Test {
protected:
    const frame_head& read(std::string_view headers, std::string_view kind = "SEND") {
        text_ = fmt::format("MSRP abcd {}\r\n{}\r\n", kind, headers);
        head_.read_headers(text_);
        return head_;
    }

private:
    std::string text_;
    frame_head head_;
};

TEST_F(frame_heads, known_headers_are_read_in_any_case_and_others_are_kept) {
    const auto& head = read(
        "to-path:a b \r\nFROM-PATH: c\r\nX-One: 1\r\nMessage-ID: m1\r\nSuccess-Report: YES\r\n"
        "Failure-Report: partial\r\nX-Two:\r\nContent-Type: text/plain");
    EXPECT_THAT(head, testing::FieldsAre(frame_kind::send, "abcd", 0, "a b", "c", "m1", "text/plain",
                                         testing::FieldsAre(1, unknown_size, unknown_size),
                                         failure_report::partial, true, false, "Success-Report: YES\r\n",
                                         "X-One: 1\r\nFailure-Report: partial\r\nX-Two:\r\n"));
    EXPECT_THAT(read("To-Path: d", "NICKNAME"),
                testing::FieldsAre(frame_kind::other_request, "abcd", 0, "d", "", "", "", testing::_,
                                   failure_report::yes, false, false, "", ""));
}

TEST_F(frame_heads, a_status_has_three_digits) {
    EXPECT_EQ(read("To-Path: a", "413 Stop it").status, 413);
    EXPECT_EQ(read("To-Path: a", "200").kind, frame_kind::response);
    EXPECT_EQ(read("To-Path: a", "0200").kind, frame_kind::other_request);
    EXPECT_EQ(read("Status: 000 408 Timeout", "REPORT").status, 408);
    EXPECT_EQ(read("Status: 001 408", "REPORT").status, 0);
    EXPECT_EQ(read("Status: 000 408").status, 0);
}

TEST_F(frame_heads, byte_ranges) {
    for (const auto& [text, range] : {std::pair{"1-5/10", byte_range{1, 5, 10}},
                                      {"6 - * / *", {6, unknown_size, unknown_size}},
                                      {"1-0/0", {1, 0, 0}},
                                      {"0-0/0", {1, 0, 0}},
                                      {"4294967297-*/4294967298", {4294967297, unknown_size, 4294967298}}}) {
        const auto& head = read(fmt::format("Byte-Range: {}", text));
        EXPECT_FALSE(head.is_malformed) << text;
        EXPECT_THAT(head.range, testing::FieldsAre(range.first, range.last, range.total)) << text;
    }
}

TEST_F(frame_heads, a_bad_or_repeated_header_marks_the_frame_and_its_paths_are_still_read) {
    for (const auto* header :
         {"Byte-Range: 0-5/5", "Byte-Range: *-5/5", "Byte-Range: 1-5", "Byte-Range: -1-5/5",
          "Byte-Range:", "Byte-Range: 1-*/18446744073709551615", "Byte-Range: 1-*/99999999999999999999",
          "Message-ID:", "Message-ID: a b", "Message-ID: a\r\nmessage-id: a", "Failure-Report: maybe",
          "Success-Report: 1", "no colon", "Word", ": value", " X: folded", "-------abce$: x"}) {
        const auto& head = read(fmt::format("{}\r\nTo-Path: a", header));
        EXPECT_TRUE(head.is_malformed) << header;
        EXPECT_EQ(head.to_path, "a") << header;
    }
    EXPECT_FALSE(read("Message-ID: " + std::string(128, 'm')).is_malformed);
    EXPECT_TRUE(read("Message-ID: " + std::string(129, 'm')).is_malformed);
}

}  // namespace
}  // namespace mcrelay::dataplane::msrp
