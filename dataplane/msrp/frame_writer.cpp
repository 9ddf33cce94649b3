#include "dataplane/msrp/frame_writer.hpp"

#include <array>
#include <charconv>

#include "common/msrp_uri.hpp"
#include "common/random.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t transaction_digits = 16;
// A larger chunk must leave its end open (RFC 4975 section 7.1.1).
constexpr std::size_t largest_closed_range = 2048;

class transaction_text {
public:
    explicit transaction_text(transaction_id id) {
        for (std::size_t at = transaction_digits; at-- > 0; id >>= 4U) {
            digits_[at] = "0123456789abcdef"[id & 0xfU];
        }
    }

    operator std::string_view() const { return {digits_.data(), digits_.size()}; }

private:
    std::array<char, transaction_digits> digits_{};
};

void append_one(std::string& out, std::string_view text) {
    out.append(text);
}

void append_one(std::string& out, byte_count number) {
    std::array<char, 20> digits{'*'};
    out.append(digits.data(), number == unknown_size
                                  ? digits.data() + 1
                                  : std::to_chars(digits.begin(), digits.end(), number).ptr);
}

template <typename... Parts>
void append(std::string& out, const Parts&... parts) {
    (append_one(out, parts), ...);
}

void begin_request(std::string& out, std::string_view transaction, std::string_view method,
                   const message_leg_rules& leg, std::string_view message_id, const byte_range& range) {
    append(out, "MSRP ", transaction, method, "\r\nTo-Path: ", leg.party_path,
           "\r\nFrom-Path: ", leg.shown_path, "\r\nMessage-ID: ", message_id, "\r\nByte-Range: ", range.first,
           "-", range.last, "/", range.total, "\r\n");
}

void begin_send(std::string& out, std::string_view transaction, const message_leg_rules& leg,
                const outgoing_chunk& chunk, std::size_t size) {
    const auto& [first, last, total] = chunk.range;
    const bool is_closed = size <= largest_closed_range && (size > 0 || first == 1);
    begin_request(out, transaction, " SEND", leg, chunk.message_id,
                  {first, is_closed ? first + size - 1 : unknown_size, total});
    out.append(chunk.headers);
}

void end_frame(std::string& out, std::string_view transaction, char flag) {
    append(out, "-------", transaction, std::string_view(&flag, 1), "\r\n");
}

}  // namespace

std::optional<transaction_id> parse_transaction(std::string_view text) {
    transaction_id id = 0;
    const bool is_ours = text.size() == transaction_digits &&
                         std::from_chars(text.begin(), text.end(), id, 16).ptr == text.end();
    return is_ours ? std::optional(id) : std::nullopt;
}

transaction_id write_send(output& out, const message_leg_rules& leg, const outgoing_chunk& chunk,
                          std::string_view body) {
    const auto id = random_number<transaction_id>();
    const transaction_text transaction(id);
    begin_send(out.text(), transaction, leg, chunk, body.size());
    out.text().append("\r\n");
    out.add_body(body);
    out.text().append("\r\n");
    end_frame(out.text(), transaction, chunk.flag);
    return id;
}

transaction_id write_bodiless(std::string& out, const message_leg_rules& leg, const outgoing_chunk& chunk) {
    const auto id = random_number<transaction_id>();
    const transaction_text transaction(id);
    begin_send(out, transaction, leg, chunk, 0);
    end_frame(out, transaction, chunk.flag);
    return id;
}

void write_greeting(std::string& out, const message_leg_rules& leg) {
    const transaction_text message_id(random_number<transaction_id>());
    write_bodiless(out, leg, {.message_id = message_id, .range = {.total = 0}});
}

void write_report(std::string& out, const message_leg_rules& leg, std::string_view message_id,
                  const byte_range& range, status_code status) {
    const transaction_text transaction(random_number<transaction_id>());
    begin_request(out, transaction, " REPORT", leg, message_id, range);
    append(out, "Status: 000 ", byte_count{status}, status == 200 ? " OK\r\n" : " Not delivered\r\n");
    end_frame(out, transaction, '$');
}

// Only a SEND is answered hop by hop (RFC 4975 section 7.2).
void write_response(std::string& out, const frame_head& request, status_code status,
                    std::string_view comment) {
    append(out, "MSRP ", request.transaction, " ", byte_count{status}, " ", comment, "\r\nTo-Path: ",
           request.kind == frame_kind::send ? first_uri(request.from_path) : request.from_path,
           "\r\nFrom-Path: ", first_uri(request.to_path), "\r\n");
    end_frame(out, request.transaction, '$');
}

}  // namespace mcrelay::dataplane::msrp
