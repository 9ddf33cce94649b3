#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "common/address.hpp"

// The passive end of an ICE-TCP connection, for a lite agent (RFC 8445, 6544, 4571).
namespace mcrelay::dataplane::msrp {

// The password for a check's USERNAME, "ours:theirs". Null if no leg has these names.
using ice_passwords = std::function<const std::string*(std::string_view user_name)>;

class ice_stream {
public:
    static constexpr unsigned most_failed_checks = 16;

    explicit ice_stream(const ip_endpoint& peer) : peer_(peer) {}

    // Takes all of `bytes`, answers the checks among them and appends the rest, unframed, to `data`.
    // False if data comes before a valid check, or too many checks in a row have failed.
    [[nodiscard]] bool receive(std::string_view bytes, const ice_passwords& passwords, std::string& data,
                               std::string& to_peer);
    // Appends frames, of which none can be taken for STUN.
    static void send(std::string_view data, std::string& to_peer);

    // Of the last valid check, and empty before the first.
    [[nodiscard]] const std::string& user_name() const { return user_name_; }
    // Whether a valid check with USE-CANDIDATE has come since the last call.
    [[nodiscard]] bool take_nomination();
    // The bytes of a frame that has not ended.
    [[nodiscard]] std::size_t unfinished() const { return unfinished_.size(); }

private:
    [[nodiscard]] bool take_frame(std::string_view frame, const ice_passwords& passwords, std::string& data,
                                  std::string& to_peer);

    ip_endpoint peer_;
    std::string unfinished_;
    std::string user_name_;
    unsigned failed_checks_ = 0;
    bool nominated_ = false;
};

}  // namespace mcrelay::dataplane::msrp
