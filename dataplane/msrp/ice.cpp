#include "dataplane/msrp/ice.hpp"

#include <algorithm>
#include <memory>
#include <new>
#include <utility>

// libre's headers learn about the platform from these, and otherwise define bool and the integers anew.
#define HAVE_INTTYPES_H
#define HAVE_STDBOOL_H
#define HAVE_INET6
#include <re.h>

namespace mcrelay::dataplane::msrp {
namespace {

constexpr std::size_t length_size = 2;
constexpr std::size_t largest_sent_frame = 16 << 10;
// Twice what a check with the longest user name needs. A stranger can make us hold no more.
constexpr std::size_t largest_first_frame = 2 << 10;
constexpr std::string_view magic_cookie = "\x21\x12\xa4\x42";

struct libre_deleter {
    void operator()(void* object) const { mem_deref(object); }
};

template <typename Object>
using libre_handle = std::unique_ptr<Object, libre_deleter>;

const std::uint8_t* bytes_of(std::string_view text) {
    return reinterpret_cast<const std::uint8_t*>(text.data());
}

std::size_t number_at(std::string_view bytes, std::size_t offset) {
    return std::size_t{bytes_of(bytes)[offset]} << 8U | bytes_of(bytes)[offset + 1];
}

std::string two_bytes(std::size_t number) {
    return {static_cast<char>(number >> 8U), static_cast<char>(number)};
}

void append_frame(std::string_view payload, std::string& to_peer) {
    to_peer.append(two_bytes(payload.size())).append(payload);
}

// The first test that a receiver makes, and for some the only one.
bool has_stun_length(std::string_view frame) {
    return frame.size() >= STUN_HEADER_SIZE && bytes_of(frame)[0] < 0x40 &&
           number_at(frame, 2) == frame.size() - STUN_HEADER_SIZE;
}

bool has_stun_header(std::string_view frame) {
    return has_stun_length(frame) && frame.size() % 4 == 0 && frame.substr(4, 4) == magic_cookie;
}

libre_handle<mbuf> new_buffer(std::size_t size) {
    libre_handle<mbuf> buffer(mbuf_alloc(size));
    if (!buffer) {
        throw std::bad_alloc();
    }
    return buffer;
}

// Null if it is malformed. libre writes to the bytes and keeps references to them, so it gets a copy.
libre_handle<stun_msg> decode(std::string_view bytes, stun_unknown_attr* unknown = nullptr) {
    const auto buffer = new_buffer(bytes.size());
    mbuf_write_mem(buffer.get(), bytes_of(bytes), bytes.size());
    buffer->pos = 0;
    stun_msg* message = nullptr;
    return libre_handle<stun_msg>(stun_msg_decode(&message, buffer.get(), unknown) == 0 ? message : nullptr);
}

bool has_right_fingerprint(std::string_view frame) {
    const auto message = decode(frame);
    return message && stun_msg_chk_fingerprint(message.get()) == 0;
}

// The message as it was signed. What follows MESSAGE-INTEGRITY must be ignored (RFC 8489 section 14.5),
// but libre would act on it.
std::string signed_part(std::string_view frame) {
    std::size_t end = STUN_HEADER_SIZE;
    for (bool last = false; !last && end + STUN_ATTR_HEADER_SIZE <= frame.size();) {
        last = number_at(frame, end) == STUN_ATTR_MSG_INTEGRITY;
        end += STUN_ATTR_HEADER_SIZE + (number_at(frame, end + 2) + 3) / 4 * 4;
    }
    std::string part(frame.substr(0, end));
    return part.replace(2, 2, two_bytes(part.size() - STUN_HEADER_SIZE));
}

struct verdict {
    // Zero for a valid check.
    std::uint16_t error = 0;
    const char* reason = nullptr;
    // Signs the response, once the request has shown that the peer knows it.
    const std::string* password = nullptr;
    stun_unknown_attr unknown{};
    std::string user_name;
    bool nominates = false;
};

// In the order of RFC 8489 sections 9.1.3 and 6.3.1, and RFC 8445 section 7.3.
verdict judge(std::string_view frame, const ice_passwords& passwords) {
    stun_unknown_attr unknown{};
    const auto request = decode(signed_part(frame), &unknown);
    const auto find = [&](stun_attrib type) { return stun_msg_attr(request.get(), type); };
    if (!request || stun_msg_method(request.get()) != STUN_METHOD_BINDING ||
        find(STUN_ATTR_USERNAME) == nullptr || find(STUN_ATTR_MSG_INTEGRITY) == nullptr) {
        return {.error = 400, .reason = stun_reason_400};
    }
    const char* user_name = find(STUN_ATTR_USERNAME)->v.username;
    const std::string* password = passwords(user_name);
    if (password == nullptr || stun_msg_chk_mi(request.get(), bytes_of(*password), password->size()) != 0) {
        return {.error = 401, .reason = stun_reason_401};
    }
    if (unknown.typec > 0) {
        return {.error = 420, .reason = stun_reason_420, .password = password, .unknown = unknown};
    }
    // A lite agent cannot take control, whatever the tie-breaker says.
    if (find(STUN_ATTR_CONTROLLED) != nullptr) {
        return {.error = 487, .reason = "Role Conflict", .password = password};
    }
    return {.password = password, .user_name = user_name, .nominates = find(STUN_ATTR_USE_CAND) != nullptr};
}

sa socket_address_of(const ip_endpoint& peer) {
    sa address{};
    if (peer.address.is_v4()) {
        sa_set_in(&address, ntohl(peer.address.v4_word()), peer.port);
    } else {
        sa_set_in6(&address, peer.address.bytes().data(), peer.port);
    }
    return address;
}

// The bits of the class lie among those of the method (RFC 8489 section 5).
bool is_request(std::string_view frame) {
    return (number_at(frame, 0) & 0x0110U) == 0;
}

std::uint16_t method_of(std::string_view frame) {
    const auto type = number_at(frame, 0);
    return (type & 0x3e00U) >> 2U | (type & 0x00e0U) >> 1U | (type & 0x000fU);
}

void respond(std::string_view request, const verdict& result, const ip_endpoint& peer, std::string& to_peer) {
    const bool valid = result.error == 0;
    const stun_errcode error{.code = result.error, .reason = const_cast<char*>(result.reason)};
    const sa mapped = socket_address_of(peer);
    const auto key = result.password != nullptr ? std::string_view(*result.password) : std::string_view();
    const auto response = new_buffer(128);
    // It leaves out the attributes that are null.
    if (stun_msg_encode(
            response.get(), method_of(request), valid ? STUN_CLASS_SUCCESS_RESP : STUN_CLASS_ERROR_RESP,
            bytes_of(request) + STUN_HEADER_SIZE - STUN_TID_SIZE, valid ? nullptr : &error, bytes_of(key),
            key.size(), true, 0, 2, STUN_ATTR_XOR_MAPPED_ADDR, valid ? &mapped : nullptr,
            STUN_ATTR_UNKNOWN_ATTR, result.unknown.typec > 0 ? &result.unknown : nullptr) == 0) {
        append_frame({reinterpret_cast<const char*>(response->buf), response->end}, to_peer);
    }
}

// Of the frame that these bytes begin, with its length. Only the length's until that is known.
std::size_t framed_size(std::string_view bytes) {
    return length_size + (bytes.size() < length_size ? 0 : number_at(bytes, 0));
}

}  // namespace

bool ice_stream::receive(std::string_view bytes, const ice_passwords& passwords, std::string& data,
                         std::string& to_peer) {
    while (!bytes.empty()) {
        // Only a frame that spans calls is copied.
        std::string joined;
        std::string_view frame =
            bytes.substr(0, framed_size(unfinished_.empty() ? bytes : unfinished_) - unfinished_.size());
        bytes.remove_prefix(frame.size());
        if (!unfinished_.empty() || frame.size() < framed_size(frame)) {
            frame = unfinished_.append(frame);
        }
        if (user_name_.empty() && framed_size(frame) > largest_first_frame) {
            return false;
        }
        if (frame.size() < framed_size(frame)) {
            continue;
        }
        if (!unfinished_.empty()) {
            // Takes the storage too, so that an idle stream holds none.
            joined.swap(unfinished_);
            frame = joined;
        }
        if (!take_frame(frame.substr(length_size), passwords, data, to_peer)) {
            return false;
        }
    }
    return true;
}

bool ice_stream::take_frame(std::string_view frame, const ice_passwords& passwords, std::string& data,
                            std::string& to_peer) {
    const bool checked = !user_name_.empty();
    const bool like_stun = has_stun_header(frame);
    const bool is_stun = like_stun && has_right_fingerprint(frame);
    // Data may look like STUN in all but the fingerprint (RFC 6544 section 10.1).
    if (checked && !is_stun) {
        data.append(frame);
        return true;
    }
    if (!like_stun) {
        return frame.empty();
    }
    if (!is_request(frame)) {
        return true;
    }
    auto result = is_stun ? judge(frame, passwords) : verdict{.error = 400, .reason = stun_reason_400};
    respond(frame, result, peer_, to_peer);
    if (result.error != 0) {
        return ++failed_checks_ < most_failed_checks;
    }
    failed_checks_ = 0;
    nominated_ = result.nominates || (nominated_ && result.user_name == user_name_);
    user_name_ = std::move(result.user_name);
    return true;
}

void ice_stream::send(std::string_view data, std::string& to_peer) {
    while (!data.empty()) {
        auto frame = data.substr(0, largest_sent_frame);
        if (has_stun_length(frame)) {
            frame.remove_suffix(1);
        }
        append_frame(frame, to_peer);
        data.remove_prefix(frame.size());
    }
}

bool ice_stream::take_nomination() {
    return std::exchange(nominated_, false);
}

}  // namespace mcrelay::dataplane::msrp
