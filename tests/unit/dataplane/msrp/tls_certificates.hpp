#pragma once

#include <string>

#include <fmt/format.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "dataplane/msrp/tls_state.hpp"

namespace mcrelay::dataplane::msrp {

// What an OpenSSL function writes to the BIO that it is given.
std::string written_by(auto write) {
    const openssl_handle<BIO, BIO_free> bio(BIO_new(BIO_s_mem()));
    write(bio.get());
    char* bytes = nullptr;
    const auto size = BIO_get_mem_data(bio.get(), &bytes);
    return {bytes, static_cast<std::size_t>(size)};
}

struct test_certificate {
    struct options {
        // Null if it signs itself.
        const test_certificate* issuer = nullptr;
        bool is_authority = false;
        long seconds_left = 3600;
    };

    openssl_handle<EVP_PKEY, EVP_PKEY_free> key{EVP_EC_gen("P-256")};
    openssl_handle<X509, X509_free> x509{X509_new()};

    explicit test_certificate(const std::string& name) : test_certificate(name, options{}) {}

    test_certificate(const std::string& name, const options& wanted) {
        X509* own = x509.get();
        const auto& issuer = wanted.issuer != nullptr ? *wanted.issuer : *this;
        X509_set_version(own, X509_VERSION_3);
        X509_NAME_add_entry_by_txt(X509_get_subject_name(own), "CN", MBSTRING_ASC,
                                   reinterpret_cast<const unsigned char*>(name.c_str()), -1, -1, 0);
        X509_set_issuer_name(own, X509_get_subject_name(issuer.x509.get()));
        X509_gmtime_adj(X509_getm_notBefore(own), -3600);
        X509_gmtime_adj(X509_getm_notAfter(own), wanted.seconds_left);
        X509_set_pubkey(own, key.get());
        extend(NID_basic_constraints, wanted.is_authority ? "CA:TRUE" : "CA:FALSE");
        extend(NID_subject_alt_name, "DNS:" + name + ",IP:192.0.2.7,IP:2001:db8::7");
        X509_sign(own, issuer.key.get(), EVP_sha256());
    }

    [[nodiscard]] std::string pem() const {
        return written_by([&](BIO* bio) { PEM_write_bio_X509(bio, x509.get()); });
    }

    [[nodiscard]] std::string der() const {
        return written_by([&](BIO* bio) { i2d_X509_bio(bio, x509.get()); });
    }

    [[nodiscard]] std::string key_pem(const EVP_CIPHER* cipher = nullptr) const {
        return written_by([&](BIO* bio) {
            PEM_write_bio_PKCS8PrivateKey(bio, key.get(), cipher, cipher != nullptr ? "secret" : nullptr, 6,
                                          nullptr, nullptr);
        });
    }

    [[nodiscard]] std::string key_der(const EVP_CIPHER* cipher = nullptr) const {
        const char* password = cipher != nullptr ? "secret" : nullptr;
        return written_by([&](BIO* bio) {
            i2d_PKCS8PrivateKey_bio(bio, key.get(), cipher, password, 6, nullptr, nullptr);
        });
    }

    [[nodiscard]] std::string fingerprint(const std::string& hash = "sha-256") const {
        const auto bytes = der();
        std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
        std::size_t size = 0;
        EVP_Q_digest(nullptr, hash.c_str(), nullptr, bytes.data(), bytes.size(), digest.data(), &size);
        return fmt::format("{} {:02X}", hash, fmt::join(digest.begin(), digest.begin() + size, ":"));
    }

private:
    void extend(int kind, const std::string& value) const {
        const openssl_handle<X509_EXTENSION, X509_EXTENSION_free> extension(
            X509V3_EXT_conf_nid(nullptr, nullptr, kind, value.c_str()));
        X509_add_ext(x509.get(), extension.get(), -1);
    }
};

}  // namespace mcrelay::dataplane::msrp
