#pragma once

#include <array>
#include <bit>
#include <compare>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace mcrelay {

enum class ip_family : std::uint8_t { v4, v6 };

// IPv4 is held in its IPv6-mapped form, so that one key type serves both families.
class ip_address {
public:
    ip_address() = default;

    static std::optional<ip_address> parse(std::string_view text);
    // Four or sixteen bytes in network order.
    static std::optional<ip_address> from_bytes(std::string_view bytes);

    static ip_address from_v4(const void* bytes) {
        std::uint32_t wire = 0;
        std::memcpy(&wire, bytes, sizeof(wire));
        const std::uint64_t low = std::uint64_t{wire} << 32U | v4_marker;
        ip_address address;
        std::memcpy(&address.bytes_[sizeof(low)], &low, sizeof(low));
        return address;
    }

    static ip_address from_v6(const void* bytes) {
        ip_address address;
        std::memcpy(address.bytes_.data(), bytes, address.bytes_.size());
        return address;
    }

    [[nodiscard]] bool is_v4() const {
        return word(0) == 0 && static_cast<std::uint32_t>(word(1)) == v4_marker;
    }
    [[nodiscard]] ip_family family() const { return is_v4() ? ip_family::v4 : ip_family::v6; }

    // As on the wire: four bytes or sixteen.
    [[nodiscard]] std::span<const std::uint8_t> bytes() const {
        return std::span(bytes_).last(is_v4() ? 4 : 16);
    }
    // As they lie in a header.
    [[nodiscard]] std::uint32_t v4_word() const { return static_cast<std::uint32_t>(word(1) >> 32U); }
    [[nodiscard]] std::uint64_t word(std::size_t half) const {
        std::uint64_t value = 0;
        std::memcpy(&value, &bytes_[half * sizeof(value)], sizeof(value));
        return value;
    }
    [[nodiscard]] std::string to_bytes() const { return {bytes().begin(), bytes().end()}; }
    [[nodiscard]] std::string to_string() const;

    [[nodiscard]] bool is_unspecified() const;
    [[nodiscard]] bool is_loopback() const;
    [[nodiscard]] bool is_link_local() const;
    // False for unspecified, loopback, link-local, multicast and broadcast addresses.
    [[nodiscard]] bool is_routable_unicast() const;

    bool operator==(const ip_address& other) const {
        return word(1) == other.word(1) && word(0) == other.word(0);
    }
    std::strong_ordering operator<=>(const ip_address&) const = default;

private:
    static_assert(std::endian::native == std::endian::little);
    static constexpr std::uint32_t v4_marker = 0xffff0000;

    // Handled as two words, so that it stays in registers, but not aligned as them, which would pad every
    // leg.
    std::array<std::uint8_t, 16> bytes_{};
};

struct ip_prefix {
    ip_address address;
    unsigned length = 0;

    static std::optional<ip_prefix> parse(std::string_view text);
    [[nodiscard]] bool contains(const ip_address& other) const;
    // With the bits beyond the length cleared.
    [[nodiscard]] ip_prefix network() const;
    [[nodiscard]] std::string to_string() const;
    bool operator==(const ip_prefix&) const = default;
};

// "192.0.2.1:80" or "[2001:db8::1]:80".
struct ip_endpoint {
    ip_address address;
    std::uint16_t port = 0;

    static std::optional<ip_endpoint> parse(std::string_view text);
    [[nodiscard]] std::string to_string() const;
    bool operator==(const ip_endpoint&) const = default;
};

struct mac_address {
    std::array<std::uint8_t, 6> bytes{};

    static std::optional<mac_address> parse(std::string_view text);
    [[nodiscard]] std::string to_string() const;
    [[nodiscard]] bool is_group() const { return (bytes[0] & 1U) != 0; }
    bool operator==(const mac_address&) const = default;
};

std::string_view name_of(ip_family family);

}  // namespace mcrelay
