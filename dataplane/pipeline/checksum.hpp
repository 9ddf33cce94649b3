#pragma once

#include <cstddef>
#include <cstdint>

#include "common/address.hpp"
#include "dataplane/port/ethernet.hpp"

namespace mcrelay::dataplane {

// A one's complement sum (RFC 1071) of words as they lie in memory. Updating a checksum by the words
// that changed (RFC 1624) leaves a bad one bad, and never touches the payload.
class checksum {
public:
    checksum() = default;
    explicit checksum(std::uint32_t words) : sum_(words) {}

    // The sum that a stored checksum stands for.
    static checksum stored_at(const std::uint8_t* field) {
        return checksum(static_cast<std::uint16_t>(~load<std::uint16_t>(field)));
    }

    static checksum of(const std::uint8_t* bytes, std::size_t size) {
        checksum total;
        std::size_t at = 0;
        for (; at + 4 <= size; at += 4) {
            total.sum_ += load<std::uint32_t>(bytes + at);
        }
        for (; at < size; ++at) {
            total.sum_ += static_cast<std::uint64_t>(bytes[at]) << (at % 2 * 8);
        }
        return total;
    }

    // The prefix of a mapped IPv4 address sums to zero, so this serves both pseudo-headers.
    static checksum of(const ip_address& address) {
        checksum total;
        for (const std::uint64_t word : {address.word(0), address.word(1)}) {
            total.sum_ += (word & 0xffffffffU) + (word >> 32U);
        }
        return total;
    }

    static checksum of_number(std::size_t host_order) {
        return checksum(__builtin_bswap32(static_cast<std::uint32_t>(host_order)));
    }

    static checksum of_pseudo_header(const ip_address& source, const ip_address& destination,
                                     std::uint8_t protocol, std::size_t length) {
        return of(source) + of(destination) + of_number(protocol + length);
    }

    checksum operator+(checksum other) const {
        other.sum_ += sum_;
        return other;
    }
    checksum operator-(checksum other) const { return *this + checksum(other.field()); }

    [[nodiscard]] std::uint16_t folded() const {
        const std::uint64_t half = (sum_ & 0xffffffffU) + (sum_ >> 32U);
        const auto word = static_cast<std::uint32_t>(half + (half >> 32U));
        return static_cast<std::uint16_t>((word + (word << 16U | word >> 16U)) >> 16U);
    }

    // What a header's checksum field must hold.
    [[nodiscard]] std::uint16_t field() const { return static_cast<std::uint16_t>(~folded()); }
    // UDP reserves 0 for "no checksum".
    [[nodiscard]] std::uint16_t udp_field() const { return field() == 0 ? 0xffff : field(); }
    // For a sum that includes the field.
    [[nodiscard]] bool is_valid() const { return folded() == 0xffff; }

private:
    std::uint64_t sum_ = 0;
};

}  // namespace mcrelay::dataplane
