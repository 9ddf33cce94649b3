#include "common/address.hpp"

#include <algorithm>
#include <charconv>

#include <arpa/inet.h>
#include <fmt/format.h>

#include "common/text.hpp"

namespace mcrelay {

std::optional<ip_address> ip_address::parse(std::string_view text) {
    if (text.find('\0') != std::string_view::npos) {
        return std::nullopt;
    }
    const std::string terminated(text);
    std::array<std::uint8_t, 16> bytes{};
    if (inet_pton(AF_INET, terminated.c_str(), bytes.data()) == 1) {
        return from_v4(bytes.data());
    }
    if (inet_pton(AF_INET6, terminated.c_str(), bytes.data()) == 1) {
        return from_v6(bytes.data());
    }
    return std::nullopt;
}

std::optional<ip_address> ip_address::from_bytes(std::string_view bytes) {
    if (bytes.size() == 4) {
        return from_v4(bytes.data());
    }
    if (bytes.size() == 16) {
        return from_v6(bytes.data());
    }
    return std::nullopt;
}

std::string ip_address::to_string() const {
    std::array<char, INET6_ADDRSTRLEN> text{};
    inet_ntop(is_v4() ? AF_INET : AF_INET6, bytes().data(), text.data(), text.size());
    return text.data();
}

bool ip_address::is_unspecified() const {
    return std::ranges::all_of(bytes(), [](std::uint8_t byte) { return byte == 0; });
}

bool ip_address::is_loopback() const {
    return is_v4() ? bytes()[0] == 127 : word(0) == 0 && word(1) == 1ULL << 56U;
}

bool ip_address::is_link_local() const {
    const auto wire = bytes();
    return is_v4() ? wire[0] == 169 && wire[1] == 254 : wire[0] == 0xfe && (wire[1] & 0xc0U) == 0x80;
}

bool ip_address::is_routable_unicast() const {
    const auto first = bytes()[0];
    const bool is_unicast = is_v4() ? first != 0 && first < 224 : first != 0xff && !is_unspecified();
    return is_unicast && !is_loopback() && !is_link_local();
}

bool ip_prefix::contains(const ip_address& other) const {
    bool same = address.family() == other.family();
    for (unsigned bit = 0; same && bit < length; ++bit) {
        same = ((address.bytes()[bit / 8] ^ other.bytes()[bit / 8]) & (0x80U >> (bit % 8))) == 0;
    }
    return same;
}

ip_prefix ip_prefix::network() const {
    auto bytes = address.to_bytes();
    for (std::size_t bit = length; bit < 8 * bytes.size(); ++bit) {
        bytes[bit / 8] =
            static_cast<char>(static_cast<unsigned char>(bytes[bit / 8]) & ~(0x80U >> (bit % 8)));
    }
    return {ip_address::from_bytes(bytes).value(), length};
}

std::optional<ip_prefix> ip_prefix::parse(std::string_view text) {
    const auto slash = text.find('/');
    if (slash == std::string_view::npos) {
        return std::nullopt;
    }
    const auto address = ip_address::parse(text.substr(0, slash));
    const auto length = parse_decimal<unsigned>(text.substr(slash + 1));
    if (!address || !length || *length > address->bytes().size() * 8) {
        return std::nullopt;
    }
    return ip_prefix{*address, *length};
}

std::string ip_prefix::to_string() const {
    return fmt::format("{}/{}", address.to_string(), length);
}

std::optional<ip_endpoint> ip_endpoint::parse(std::string_view text) {
    const auto colon = text.rfind(':');
    if (colon == std::string_view::npos) {
        return std::nullopt;
    }
    auto host = text.substr(0, colon);
    const bool bracketed = host.starts_with('[') && host.ends_with(']');
    if (bracketed) {
        host = host.substr(1, host.size() - 2);
    }
    const auto address = ip_address::parse(host);
    const auto port = parse_decimal<std::uint16_t>(text.substr(colon + 1));
    if (!address || !port || bracketed == address->is_v4()) {
        return std::nullopt;
    }
    return ip_endpoint{*address, *port};
}

std::string ip_endpoint::to_string() const {
    return address.is_v4() ? fmt::format("{}:{}", address.to_string(), port)
                           : fmt::format("[{}]:{}", address.to_string(), port);
}

std::optional<mac_address> mac_address::parse(std::string_view text) {
    mac_address mac;
    if (text.size() != mac.bytes.size() * 3 - 1) {
        return std::nullopt;
    }
    for (std::size_t i = 0; i < mac.bytes.size(); ++i) {
        const char* digits = &text[i * 3];
        const bool separated = i == 0 || digits[-1] == ':' || digits[-1] == '-';
        if (!separated || std::from_chars(digits, digits + 2, mac.bytes[i], 16).ptr != digits + 2) {
            return std::nullopt;
        }
    }
    return mac;
}

std::string mac_address::to_string() const {
    return fmt::format("{:02x}", fmt::join(bytes, ":"));
}

std::string_view name_of(ip_family family) {
    return family == ip_family::v4 ? "IPv4" : "IPv6";
}

}  // namespace mcrelay
