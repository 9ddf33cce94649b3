#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

// OpenSSL behind byte strings, so that TLS can also run inside ICE's frames.
namespace mcrelay::dataplane::msrp {

struct tls_files {
    // Both empty for a self-signed certificate, which is kept at `self_signed` for the next start.
    std::string certificate;
    std::string private_key;
    // Empty if peers are known only by fingerprint.
    std::string ca;
    std::string self_signed;
};

// The relay's certificate and the authorities that it trusts.
class tls_identity {
public:
    // Throws an error that names the file and the cause.
    explicit tls_identity(tls_files files);
    ~tls_identity();

    // Reads the files again if one has changed. If they are unusable it says so once and keeps the old.
    void follow_files();

    // As in SDP: "sha-256 AB:CD:...".
    [[nodiscard]] const std::string& fingerprint() const;
    // Seconds since 1970.
    [[nodiscard]] std::int64_t expiry() const;

private:
    friend class tls_stream;
    struct state;

    std::unique_ptr<state> state_;
};

enum class tls_role : std::uint8_t { client, server };

// One end of a connection. Every function appends to its outputs.
class tls_stream {
public:
    // A client asks for the server of that name, unless the name is empty.
    tls_stream(const tls_identity& identity, tls_role role, const std::string& server_name = {});
    ~tls_stream();

    // Takes all of `records`. A client starts by passing none. False once the stream has failed or ended.
    [[nodiscard]] bool receive(std::string_view records, std::string& plain, std::string& to_peer);
    // Only once established.
    [[nodiscard]] bool send(std::string_view plain, std::string& to_peer);
    void say_goodbye(std::string& to_peer);

    [[nodiscard]] bool is_established() const;
    // Empty after an orderly end.
    [[nodiscard]] const std::string& failure() const;
    // Whether the peer's certificate matches one of the strongest of these fingerprints, each as in SDP.
    // With none, whether it chains to the CA and names the host, which is a name or an address.
    [[nodiscard]] bool vouches_for(std::span<const std::string> fingerprints, const std::string& host) const;

private:
    struct state;

    std::unique_ptr<state> state_;
};

}  // namespace mcrelay::dataplane::msrp
