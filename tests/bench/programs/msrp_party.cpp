#include "tests/bench/programs/msrp_party.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <optional>
#include <random>
#include <stdexcept>

#include <fmt/core.h>
#include <sys/mman.h>

namespace mcrelay::bench {
namespace {

using namespace std::string_view_literals;

constexpr auto crlf = "\r\n"sv;
constexpr auto dashes = "-------"sv;
constexpr auto npos = std::string_view::npos;
constexpr std::size_t short_read = 64U << 10U;
constexpr std::size_t long_read = 256U << 10U;

// Serves as a transaction id and a Message-ID. Always sixteen digits.
class identifier {
public:
    explicit identifier(std::uint64_t number) {
        std::to_chars(digits_.begin(), digits_.end(), number | 1ULL << 60U, 16);
    }
    [[nodiscard]] std::string_view text() const { return {digits_.data(), digits_.size()}; }

private:
    std::array<char, 16> digits_;
};

struct frame_head {
    std::string_view text;
    std::string_view transaction;
    std::string_view method_or_status;
    // From To-Path on.
    std::string_view headers;
    std::string_view message_id;
    std::string_view byte_range;
    bool has_body = false;
};

[[noreturn]] void reject(std::string_view why, std::string_view text) {
    throw std::runtime_error(fmt::format("{}: {:?}", why, text.substr(0, 400)));
}

// Up to the body, or else the whole frame.
std::optional<frame_head> parse_head(std::string_view input) {
    const auto first_end = input.find('\n');
    if (first_end == npos) {
        return std::nullopt;
    }
    const auto space = input.find(' ', 5);
    if (!input.starts_with("MSRP ") || space > first_end) {
        reject("not MSRP", input);
    }
    frame_head head{.transaction = input.substr(5, space - 5),
                    .method_or_status = input.substr(space + 1, first_end - space - 2)};
    for (auto begin = first_end + 1, end = begin; (end = input.find('\n', begin)) != npos; begin = end + 1) {
        const auto line = input.substr(begin, end - begin - 1);
        if (line.empty() || line.starts_with(dashes)) {
            head.text = input.substr(0, end + 1);
            head.headers = head.text.substr(first_end + 1);
            head.has_body = line.empty();
            return head;
        }
        if (line.starts_with("Message-ID: ")) {
            head.message_id = line.substr(12);
        } else if (line.starts_with("Byte-Range: ")) {
            head.byte_range = line.substr(12);
        }
    }
    return std::nullopt;
}

std::string path_headers(std::string_view to, std::string_view from) {
    return fmt::format("To-Path: {}\r\nFrom-Path: {}\r\n", to, from);
}

std::string_view first_uri(std::string_view path) {
    return path.substr(0, path.find(' '));
}

void queue_binding(tcp_stream& stream, const party_paths& paths) {
    const identifier id(0);
    stream.queue("MSRP ", id.text(), " SEND\r\n", path_headers(paths.given, paths.own),
                 "Message-ID: binding\r\nByte-Range: 1-0/0\r\n", dashes, id.text(), "$\r\n");
    stream.flush();
}

}  // namespace

content::content()
    : bytes_(period + longest_piece, 0), file_(checked(memfd_create("content", 0), "memfd_create")) {
    std::mt19937 random(1);
    for (std::size_t i = 0; i < bytes_.size(); ++i) {
        bytes_[i] = i < period ? static_cast<char>(random()) : bytes_[i - period];
    }
    if (::write(file(), bytes_.data(), bytes_.size()) != std::ssize(bytes_)) {
        throw std::runtime_error("no room for the file");
    }
}

msrp_sender::msrp_sender(file_descriptor socket, const party_paths& paths, const content& bodies,
                         std::size_t message_size, std::size_t window)
    : stream_(std::move(socket), short_read),
      bodies_(bodies),
      request_paths_(path_headers(paths.given, paths.own)),
      response_paths_(fmt::format("To-Path: {}\r\nFrom-Path: {}", paths.own, first_uri(paths.given))),
      message_headers_(fmt::format(
          "\r\nByte-Range: 1-{0}/{0}\r\nContent-Type: application/vnd.3gpp.mcdata-payload\r\n\r\n",
          message_size)),
      sends_file_(message_size == 0),
      chunk_size_(sends_file_ ? content::longest_piece : message_size),
      window_(window) {
    queue_binding(stream_, paths);
}

void msrp_sender::read() {
    stream_.fill();
    while (const auto head = parse_head(stream_.unread())) {
        if (!head->method_or_status.starts_with("200") || head->transaction != identifier(answered_).text() ||
            !head->headers.starts_with(response_paths_)) {
            reject("not the next 200", head->text);
        }
        ++answered_;
        stream_.consume(head->text.size());
    }
}

void msrp_sender::write(std::uint64_t delivered_bytes, std::uint64_t most) {
    if (!stream_.flush() || answered_ == 0) {
        return;
    }
    most = std::min(most, std::min(answered_ - 1, delivered_bytes / chunk_size_) + window_);
    if (in_chunk_) {
        stream_.queue(crlf, dashes, identifier(sent_).text(), file_ends_ ? "$\r\n" : "+\r\n");
        in_chunk_ = false;
    }
    if (sends_file_ && !file_ends_ && sent_ < most) {
        queue_file_chunk();
    }
    while (!sends_file_ && !finishing_ && sent_ < most) {
        queue_message();
    }
    stream_.flush();
}

void msrp_sender::queue_message() {
    const identifier id(sent_ + 1);
    stream_.queue("MSRP "sv, id.text(), " SEND\r\n"sv, request_paths_, "Message-ID: "sv, id.text(),
                  message_headers_, bodies_.at(bytes(), chunk_size_), "\r\n-------"sv, id.text(), "$\r\n"sv);
    ++sent_;
}

void msrp_sender::queue_file_chunk() {
    stream_.queue(
        fmt::format("MSRP {} SEND\r\n{}Message-ID: {}\r\nByte-Range: {}-*/*\r\n"
                    "Content-Type: application/vnd.3gpp.mcdata-file\r\n\r\n",
                    identifier(sent_ + 1).text(), request_paths_, identifier(1).text(), bytes() + 1));
    stream_.queue_file(bodies_.file(), bytes() % content::period, chunk_size_);
    ++sent_;
    in_chunk_ = true;
    file_ends_ = finishing_;
}

msrp_receiver::msrp_receiver(file_descriptor socket, const party_paths& paths, const content& bodies,
                             std::size_t message_size, bool binds)
    : stream_(std::move(socket), message_size == 0 ? long_read : short_read),
      bodies_(bodies),
      message_size_(message_size),
      request_paths_(path_headers(paths.own, paths.given)),
      response_paths_(path_headers(first_uri(paths.given), paths.own)),
      bound_(!binds) {
    if (binds) {
        queue_binding(stream_, paths);
    }
}

void msrp_receiver::read() {
    stream_.fill();
    while (end_line_.empty() ? read_head() : read_body()) {
    }
}

bool msrp_receiver::read_head() {
    const auto head = parse_head(stream_.unread());
    if (!head) {
        return false;
    }
    if (!bound_ && head->method_or_status.starts_with("200")) {
        bound_ = true;
    } else if (head->method_or_status != "SEND" || !head->headers.starts_with(request_paths_)) {
        reject("not a SEND of this session", head->text);
    } else if (head->has_body) {
        std::uint64_t first_byte = 0;
        std::from_chars(head->byte_range.begin(), head->byte_range.end(), first_byte);
        if (head->message_id != identifier(messages_ + 1).text() ||
            first_byte != bytes_ - message_start_ + 1) {
            reject("not the next chunk", head->text);
        }
        end_line_.append(crlf).append(dashes).append(head->transaction);
    } else if (head->message_id == "binding") {
        respond(head->transaction);
    } else {
        reject("a SEND without its body", head->text);
    }
    stream_.consume(head->text.size());
    return true;
}

// Bytes that are as expected hold no end-line, so one pass both checks the body and finds its end.
bool msrp_receiver::read_body() {
    constexpr std::size_t block = 1024;
    const auto input = stream_.unread();
    const auto expected = bodies_.at(bytes_, input.size());
    const auto ending_size = end_line_.size() + "$\r\n"sv.size();
    std::size_t same = 0;
    while (same + block <= input.size() && input.substr(same, block) == expected.substr(same, block)) {
        same += block;
    }
    // The end-line's first bytes may have matched by chance.
    same -= std::min(same, ending_size);

    const auto end = input.find(end_line_, same);
    const bool ends = end != npos && end + ending_size <= input.size();
    const auto size = ends ? end : input.size() - std::min(input.size(), ending_size);
    if (size > same && input.substr(same, size - same) != expected.substr(same, size - same)) {
        throw std::runtime_error(fmt::format("a wrong body after byte {}", bytes_ + same));
    }
    bytes_ += size;
    stream_.consume(size);
    if (ends) {
        end_chunk(input.substr(end, ending_size));
    }
    return ends;
}

void msrp_receiver::end_chunk(std::string_view ending) {
    if (ending.ends_with("$\r\n") && (message_size_ == 0 || bytes_ - message_start_ == message_size_)) {
        ++messages_;
        message_start_ = bytes_;
    } else if (!ending.ends_with("+\r\n")) {
        reject("a message was aborted or has the wrong size", ending);
    }
    respond(std::string_view(end_line_).substr(crlf.size() + dashes.size()));
    end_line_.clear();
    stream_.consume(ending.size());
}

void msrp_receiver::respond(std::string_view transaction) {
    stream_.queue("MSRP "sv, transaction, " 200 OK\r\n"sv, response_paths_, dashes, transaction, "$\r\n"sv);
}

}  // namespace mcrelay::bench
