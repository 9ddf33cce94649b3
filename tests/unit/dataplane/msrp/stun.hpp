#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

#include <boost/crc.hpp>
#include <openssl/hmac.h>

// Messages are built here without libre, so that the two cannot share a mistake.
namespace mcrelay::stun_builder {

// The names, the transaction and the addresses are those of RFC 5769.
inline const std::string user = "evtj:h6vY";
inline const std::string password = "VOkJxbRl1RmTxUk/WvJxBt";
inline const std::string cookie_and_transaction =
    "\x21\x12\xa4\x42\xb7\xe7\xa7\x01\xbc\x34\xd6\x86\xfa\x87\xdf\xae";

inline std::string big_endian(std::size_t number, int size = 2) {
    std::string bytes;
    while (size-- > 0) {
        bytes += static_cast<char>(number >> (8 * size));
    }
    return bytes;
}

inline std::size_t number_at(std::string_view bytes, std::size_t at) {
    return static_cast<std::uint8_t>(bytes.at(at)) * 256U + static_cast<std::uint8_t>(bytes.at(at + 1));
}

inline std::string framed(const std::string& payload) {
    return big_endian(payload.size()) + payload;
}

class stun {
public:
    explicit stun(unsigned type = 0x0001) : type_(type) {}

    stun& add(unsigned type, const std::string& value = "") {
        attributes_ += big_endian(type) + framed(value) + std::string(-value.size() % 4, '\0');
        return *this;
    }

    // Bytes that need not be attributes at all.
    stun& add_raw(std::string_view bytes) {
        attributes_ += bytes;
        return *this;
    }

    stun& sign(const std::string& key = password) {
        const auto text = header(24) + attributes_;
        std::array<unsigned char, 20> mac{};
        HMAC(EVP_sha1(), key.data(), static_cast<int>(key.size()),
             reinterpret_cast<const unsigned char*>(text.data()), text.size(), mac.data(), nullptr);
        return add(0x0008, {mac.begin(), mac.end()});
    }

    [[nodiscard]] std::string without_fingerprint() const { return header(0) + attributes_; }

    [[nodiscard]] std::string finished() const {
        const auto text = header(8) + attributes_;
        boost::crc_32_type crc;
        crc.process_bytes(text.data(), text.size());
        return stun(*this).add(0x8028, big_endian(crc.checksum() ^ 0x5354554eU, 4)).without_fingerprint();
    }

    [[nodiscard]] std::string frame() const { return framed(finished()); }

private:
    [[nodiscard]] std::string header(std::size_t more) const {
        return big_endian(type_) + big_endian(attributes_.size() + more) + cookie_and_transaction;
    }

    unsigned type_;
    std::string attributes_;
};

inline stun check(const std::string& name = user) {
    return stun().add(0x0006, name).add(0x0024, "prio").add(0x802a, "tiebreak");
}

inline stun nomination(const std::string& name = user) {
    return check(name).add(0x0025);
}

}  // namespace mcrelay::stun_builder
