#include <utility>

#include <fmt/format.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "common/address.hpp"
#include "common/error.hpp"
#include "common/text.hpp"
#include "dataplane/msrp/tls_state.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

// The caller's strings, for the length of one call. A memory BIO would keep its largest size for ever.
struct wire {
    std::string_view from_peer;
    std::string* to_peer = nullptr;
};

int read_wire(BIO* bio, char* bytes, std::size_t room, std::size_t* size) noexcept {
    auto& from_peer = static_cast<wire*>(BIO_get_data(bio))->from_peer;
    BIO_clear_retry_flags(bio);
    *size = from_peer.copy(bytes, room);
    from_peer.remove_prefix(*size);
    if (*size == 0) {
        BIO_set_retry_read(bio);
        return 0;
    }
    return 1;
}

int write_wire(BIO* bio, const char* bytes, std::size_t size, std::size_t* written) noexcept {
    static_cast<wire*>(BIO_get_data(bio))->to_peer->append(bytes, size);
    *written = size;
    return 1;
}

const BIO_METHOD* wire_method() {
    static const auto method = [] {
        openssl_handle<BIO_METHOD, BIO_meth_free> made(
            BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "strings"));
        BIO_meth_set_read_ex(made.get(), read_wire);
        BIO_meth_set_write_ex(made.get(), write_wire);
        BIO_meth_set_ctrl(made.get(),
                          [](BIO*, int command, long, void*) { return command == BIO_CTRL_FLUSH ? 1L : 0L; });
        return made;
    }();
    return method.get();
}

// Each would cost 5 KiB for the life of the stream. The peer's own certificate and the verdict on the
// chain are kept apart from these lists.
void forget_issuers(const SSL& ssl) {
    for (auto* chain : {SSL_get_peer_cert_chain(&ssl), SSL_get0_verified_chain(&ssl)}) {
        while (sk_X509_num(chain) > 0) {
            X509_free(sk_X509_pop(chain));
        }
    }
}

struct fingerprint_hash {
    std::string_view name;
    const EVP_MD* (*algorithm)();
};

constexpr std::array<fingerprint_hash, 5> strongest_first{{
    {"sha-512", EVP_sha512},
    {"sha-384", EVP_sha384},
    {"sha-256", EVP_sha256},
    {"sha-224", EVP_sha224},
    {"sha-1", EVP_sha1},
}};

// Only the strongest kind counts (RFC 8122 section 5.1).
bool matches(const X509& certificate, std::span<const std::string> fingerprints) {
    for (const auto& hash : strongest_first) {
        std::string digest;
        for (const auto& fingerprint : fingerprints) {
            const auto text = trimmed(fingerprint);
            const auto name = text.substr(0, text.find_first_of(" \t"));
            if (!equals_ignoring_case(name, hash.name)) {
                continue;
            }
            if (digest.empty()) {
                digest = digest_of(certificate, *hash.algorithm());
            }
            if (equals_ignoring_case(trimmed(text.substr(name.size())), digest)) {
                return true;
            }
        }
        if (!digest.empty()) {
            break;
        }
    }
    return false;
}

bool names(X509& certificate, std::string_view host) {
    if (host.starts_with('[') && host.ends_with(']')) {
        host = host.substr(1, host.size() - 2);
    }
    if (const auto address = ip_address::parse(host)) {
        return X509_check_ip(&certificate, address->bytes().data(), address->bytes().size(), 0) == 1;
    }
    if (host.ends_with('.')) {
        host.remove_suffix(1);
    }
    // To OpenSSL, a leading dot means any name in that domain.
    return !host.empty() && !host.starts_with('.') &&
           X509_check_host(&certificate, host.data(), host.size(), X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS,
                           nullptr) == 1;
}

}  // namespace

std::string take_openssl_error() {
    const char* reason = ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    return reason != nullptr ? reason : "OpenSSL gives no reason";
}

std::string digest_of(const X509& certificate, const EVP_MD& hash) {
    std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
    unsigned size = 0;
    if (X509_digest(&certificate, &hash, digest.data(), &size) != 1) {
        fail(error_kind::system, "cannot hash a certificate: {}", take_openssl_error());
    }
    return fmt::format("{:02X}", fmt::join(std::span(digest).first(size), ":"));
}

struct tls_stream::state {
    wire strings;
    openssl_handle<SSL, SSL_free> ssl;
    std::string failure;
    bool established = false;

    void begin_call(std::string_view from_peer, std::string& to_peer) {
        strings = {.from_peer = from_peer, .to_peer = &to_peer};
        ERR_clear_error();
    }
};

tls_stream::tls_stream(const tls_identity& identity, tls_role role, const std::string& server_name)
    : state_(std::make_unique<state>()) {
    state_->ssl.reset(SSL_new(identity.state_->context.get()));
    SSL* ssl = state_->ssl.get();
    BIO* bio = ssl != nullptr ? BIO_new(wire_method()) : nullptr;
    if (bio == nullptr) {
        fail(error_kind::system, "cannot start TLS: {}", take_openssl_error());
    }
    BIO_set_data(bio, &state_->strings);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    if (role == tls_role::client) {
        SSL_set_connect_state(ssl);
        if (!server_name.empty()) {
            SSL_set_tlsext_host_name(ssl, server_name.c_str());
        }
    } else {
        SSL_set_accept_state(ssl);
    }
}

tls_stream::~tls_stream() = default;

bool tls_stream::receive(std::string_view records, std::string& plain, std::string& to_peer) {
    if (!state_->failure.empty()) {
        return false;
    }
    SSL* ssl = state_->ssl.get();
    state_->begin_call(records, to_peer);
    // Apart from reading, so that a bad record right behind the handshake does not hide that it ended.
    int result = state_->established ? 1 : SSL_do_handshake(ssl);
    if (result == 1 && !std::exchange(state_->established, true)) {
        forget_issuers(*ssl);
    }
    std::array<char, SSL3_RT_MAX_PLAIN_LENGTH> record;
    while (result == 1) {
        std::size_t size = 0;
        result = SSL_read_ex(ssl, record.data(), record.size(), &size);
        plain.append(record.data(), result == 1 ? size : 0);
    }
    const int outcome = SSL_get_error(ssl, result);
    if (outcome != SSL_ERROR_WANT_READ && outcome != SSL_ERROR_ZERO_RETURN) {
        state_->failure = take_openssl_error();
    }
    return outcome == SSL_ERROR_WANT_READ;
}

bool tls_stream::send(std::string_view plain, std::string& to_peer) {
    if (!state_->established || !state_->failure.empty()) {
        return false;
    }
    state_->begin_call({}, to_peer);
    std::size_t written = 0;
    if (!plain.empty() && SSL_write_ex(state_->ssl.get(), plain.data(), plain.size(), &written) != 1) {
        state_->failure = take_openssl_error();
    }
    return state_->failure.empty();
}

void tls_stream::say_goodbye(std::string& to_peer) {
    SSL* ssl = state_->ssl.get();
    if (state_->established && state_->failure.empty() && (SSL_get_shutdown(ssl) & SSL_SENT_SHUTDOWN) == 0) {
        state_->begin_call({}, to_peer);
        SSL_shutdown(ssl);
    }
}

bool tls_stream::is_established() const {
    return state_->established;
}

const std::string& tls_stream::failure() const {
    return state_->failure;
}

bool tls_stream::vouches_for(std::span<const std::string> fingerprints, const std::string& host) const {
    const SSL* ssl = state_->ssl.get();
    // Until the handshake ends, the peer has not shown that it holds the key.
    X509* certificate = state_->established ? SSL_get0_peer_certificate(ssl) : nullptr;
    if (certificate == nullptr) {
        return false;
    }
    if (!fingerprints.empty()) {
        return matches(*certificate, fingerprints);
    }
    return SSL_get_verify_result(ssl) == X509_V_OK && names(*certificate, host);
}

}  // namespace mcrelay::dataplane::msrp
