#include "dataplane/msrp/frame_head.hpp"

#include <algorithm>
#include <array>
#include <optional>

#include "common/text.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

// RFC 4975 allows 32 characters, but stacks use UUIDs.
constexpr std::size_t longest_identifier = 128;

enum class header : std::uint8_t { to, from, id, range, type, failure, success, status, other };
constexpr auto header_names =
    std::to_array<std::string_view>({"To-Path", "From-Path", "Message-ID", "Byte-Range", "Content-Type",
                                     "Failure-Report", "Success-Report", "Status"});

header header_named(std::string_view name) {
    const auto* found = std::ranges::find_if(header_names, [&](std::string_view known) {
        return known.size() == name.size() && (known == name || equals_ignoring_case(known, name));
    });
    return static_cast<header>(found - header_names.begin());
}

std::string_view take_until(std::string_view& rest, char separator) {
    const auto taken = rest.substr(0, rest.find(separator));
    rest.remove_prefix(std::min(rest.size(), taken.size() + 1));
    return taken;
}

bool is_identifier(std::string_view text) {
    return !text.empty() && text.size() <= longest_identifier &&
           std::ranges::all_of(text, [](char letter) { return letter > ' ' && letter <= '~'; });
}

status_code read_status(std::string_view digits) {
    const auto status = parse_decimal<status_code>(digits).value_or(0);
    return digits.size() == 3 && status >= 100 ? status : 0;
}

std::optional<byte_count> read_position(std::string_view digits) {
    if (digits == "*") {
        return unknown_size;
    }
    const auto position = parse_decimal<byte_count>(digits);
    return position && *position <= largest_volume ? position : std::nullopt;
}

bool read_range(std::string_view text, byte_range& range) {
    const auto first = read_position(trimmed(take_until(text, '-')));
    const auto last = read_position(trimmed(take_until(text, '/')));
    const auto total = read_position(trimmed(text));
    if (!first || !last || !total || *first == unknown_size) {
        return false;
    }
    // "0-0/0" is a common way to say "empty".
    range = {std::max<byte_count>(*first, 1), *last, *total};
    return *first > 0 || *last == 0;
}

bool read_value(header name, std::string_view value, frame_head& head) {
    const auto says = [&](std::string_view word) { return equals_ignoring_case(value, word); };
    switch (name) {
    case header::to:
        head.to_path = value;
        return true;
    case header::from:
        head.from_path = value;
        return true;
    case header::id:
        head.message_id = value;
        return is_identifier(value);
    case header::range:
        return read_range(value, head.range);
    case header::type:
        head.content_type = value;
        return true;
    case header::failure:
        head.failures = says("no")        ? failure_report::no
                        : says("partial") ? failure_report::partial
                                          : failure_report::yes;
        return head.failures != failure_report::yes || says("yes");
    case header::success:
        head.wants_success_report = says("yes");
        return head.wants_success_report || says("no");
    default:
        if (head.kind == frame_kind::report && take_until(value, ' ') == "000") {
            head.status = read_status(take_until(value, ' '));
        }
        return true;
    }
}

}  // namespace

bool frame_head::read_start_line(std::string_view line) {
    line = trimmed(line);
    take_until(line, ' ');
    transaction = take_until(line, ' ');
    const auto word = take_until(line, ' ');
    status = read_status(word);
    kind = status != 0                            ? frame_kind::response
           : equals_ignoring_case(word, "SEND")   ? frame_kind::send
           : equals_ignoring_case(word, "REPORT") ? frame_kind::report
                                                  : frame_kind::other_request;
    return is_identifier(transaction) && is_identifier(word);
}

void frame_head::read_headers(std::string_view lines) {
    other_headers.clear();
    *this = {.other_headers = std::move(other_headers)};
    is_malformed = !read_start_line(take_until(lines, '\n'));
    for (unsigned seen = 0; !lines.empty();) {
        const auto line = take_until(lines, '\n');
        auto value = line;
        const auto written_name = take_until(value, ':');
        const auto name = header_named(trimmed(written_name));
        if (name != header::other) {
            const unsigned bit = 1U << static_cast<unsigned>(name);
            is_malformed = (seen & bit) != 0 || !read_value(name, trimmed(value), *this) || is_malformed;
            seen |= bit;
            const std::string_view whole(line.data(), line.size() + 1);
            success_header = name == header::success ? whole : success_header;
            other_headers.append(name == header::failure ? whole : "");
        } else if (is_identifier(written_name) && written_name.size() < line.size() && line[0] != '-') {
            other_headers.append(line).push_back('\n');
        } else {
            is_malformed = true;
        }
    }
}

}  // namespace mcrelay::dataplane::msrp
