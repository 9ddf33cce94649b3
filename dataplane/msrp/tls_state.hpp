#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>

#include <openssl/ssl.h>

#include "dataplane/msrp/tls.hpp"

// What the identity and its streams share, and keep from everyone else.
namespace mcrelay::dataplane::msrp {

template <auto Free>
struct openssl_deleter {
    void operator()(auto* object) const { Free(object); }
};

template <typename Object, auto Free>
using openssl_handle = std::unique_ptr<Object, openssl_deleter<Free>>;

// Why the last call failed. Empties the thread's queue of errors, which would mislead the next call.
std::string take_openssl_error();

// "AB:CD:...".
std::string digest_of(const X509& certificate, const EVP_MD& hash);

struct tls_identity::state {
    // Device, inode, size and time of change of the certificate, the key and the CA.
    using file_versions = std::array<std::array<std::int64_t, 5>, 3>;
    enum class reload : std::uint8_t { done, failed_once, refused, unreadable };

    tls_files files;
    file_versions versions{};
    reload last_reload = reload::done;
    // The PEM of a self-signed certificate and its key, so that a new CA never changes the fingerprint.
    std::string self_signed;
    // Each stream holds a reference to the one that it began with.
    openssl_handle<SSL_CTX, SSL_CTX_free> context;
    std::string fingerprint;
    std::int64_t expiry = 0;

    // Changes nothing if it throws.
    void load();
};

}  // namespace mcrelay::dataplane::msrp
