#include "control/cli/pcapng.hpp"

#include <algorithm>

#include <google/protobuf/util/time_util.h>

namespace mcrelay::cli {
namespace {

enum class block_type : std::uint32_t { interface = 1, enhanced_packet = 6, section = 0x0a0d0d0a };
enum option_code : std::uint16_t {
    opt_comment = 1,
    if_name = 2,
    epb_flags = 2,
    shb_userappl = 4,
    if_tsresol = 9
};

constexpr std::uint32_t byte_order_magic = 0x1a2b3c4d;
constexpr std::uint16_t link_type_ethernet = 1;
constexpr std::uint8_t in_nanoseconds = 9;
constexpr std::uint32_t inbound = 1;
constexpr std::uint32_t outbound = 2;

// In this machine's byte order, which the magic number tells the reader.
template <typename... Numbers>
std::string packed(Numbers... numbers) {
    std::string bytes;
    (bytes.append(reinterpret_cast<const char*>(&numbers), sizeof numbers), ...);
    return bytes;
}

std::string padded(std::string bytes) {
    bytes.resize((bytes.size() + 3) / 4 * 4);
    return bytes;
}

std::string option(option_code code, const std::string& value) {
    return packed(code, static_cast<std::uint16_t>(value.size())) + padded(value);
}

// Each body ends in options, and this adds their end.
std::string block(block_type type, const std::string& body) {
    const auto size = static_cast<std::uint32_t>(body.size() + 16);
    return packed(type, size) + body + packed(std::uint32_t{0}, size);
}

}  // namespace

std::string pcapng_writer::begin(const v1::Status& status) {
    constexpr std::int64_t unknown_length = -1;
    auto output = block(block_type::section,
                        packed(byte_order_magic, std::uint16_t{1}, std::uint16_t{0}, unknown_length) +
                            option(shb_userappl, "mcrelay " + status.version()));
    for (const auto& interface : status.interfaces()) {
        number_of(interface.device(), output);
    }
    return output;
}

std::uint32_t pcapng_writer::number_of(const std::string& device, std::string& output) {
    const auto number = static_cast<std::uint32_t>(std::ranges::find(devices_, device) - devices_.begin());
    if (number == devices_.size()) {
        devices_.push_back(device);
        constexpr std::uint32_t any_length = 0;
        output += block(block_type::interface, packed(link_type_ethernet, std::uint16_t{0}, any_length) +
                                                   option(if_name, device) +
                                                   option(if_tsresol, packed(in_nanoseconds)));
    }
    return number;
}

std::string pcapng_writer::add(const v1::CaptureBatch& batch) {
    std::string output;
    for (const auto& packet : batch.packets()) {
        const auto time = static_cast<std::uint64_t>(
            google::protobuf::util::TimeUtil::TimestampToNanoseconds(packet.time()));
        auto body = packed(number_of(packet.device(), output), static_cast<std::uint32_t>(time >> 32U),
                           static_cast<std::uint32_t>(time),
                           static_cast<std::uint32_t>(packet.frame().size()), packet.length()) +
                    padded(packet.frame()) +
                    option(epb_flags, packed(packet.fate() == v1::PACKET_FATE_SENT ? outbound : inbound));
        if (packet.fate() == v1::PACKET_FATE_DROPPED) {
            body += option(opt_comment, "dropped: " + packet.drop_reason());
        }
        output += block(block_type::enhanced_packet, body);
    }
    return output;
}

}  // namespace mcrelay::cli
