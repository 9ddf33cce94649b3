#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <utility>
#include <vector>

#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <sys/stat.h>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "common/log.hpp"
#include "dataplane/msrp/tls_state.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

using bio_handle = openssl_handle<BIO, BIO_free>;
using certificate_handle = openssl_handle<X509, X509_free>;
using context_handle = openssl_handle<SSL_CTX, SSL_CTX_free>;
using key_handle = openssl_handle<EVP_PKEY, EVP_PKEY_free>;

constexpr std::size_t largest_file = 1 << 20;
// A stranger can make a stream hold this much during the handshake.
constexpr long largest_peer_chain = 32 << 10;
constexpr long day = 24L * 60 * 60;
constexpr long self_signed_lifetime = 3650 * day;

struct tls_file {
    // The setting and the path.
    std::string name;
    std::string content;

    [[nodiscard]] bool is_pem() const { return content.find("-----BEGIN ") != std::string::npos; }
    [[nodiscard]] bio_handle open() const {
        return bio_handle(BIO_new_mem_buf(content.data(), static_cast<int>(content.size())));
    }
};

// Files that were joined with cat have one before each part, and OpenSSL would skip that part.
void blank_byte_order_marks(std::string& pem) {
    constexpr std::string_view mark = "\xef\xbb\xbf";
    for (auto at = pem.find(mark); at != std::string::npos; at = pem.find(mark, at)) {
        pem.replace(at, mark.size(), mark.size(), '\n');
    }
}

tls_file read_file(std::string_view setting, const std::string& path) {
    tls_file file{.name = fmt::format("{} {}", setting, path)};
    // Opening a pipe would otherwise hold up every connection.
    const file_descriptor source(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    struct stat status{};
    if (!source.is_open() || ::fstat(source.get(), &status) != 0) {
        fail(error_kind::system, "cannot read {}: {}", file.name, std::strerror(errno));
    }
    if (!S_ISREG(status.st_mode)) {
        fail(error_kind::invalid_input, "{} is not a regular file", file.name);
    }
    std::array<char, 4096> block{};
    while (const auto size = ::read(source.get(), block.data(), block.size())) {
        if (size < 0) {
            fail(error_kind::system, "cannot read {}: {}", file.name, std::strerror(errno));
        }
        file.content.append(block.data(), size);
        if (file.content.size() > largest_file) {
            fail(error_kind::invalid_input, "{} is larger than 1 MiB", file.name);
        }
    }
    if (file.is_pem()) {
        blank_byte_order_marks(file.content);
    }
    return file;
}

// Without one, OpenSSL asks at the terminal.
int refuse_password(char* /*password*/, int /*size*/, int /*writing*/, void* asked) {
    if (asked != nullptr) {
        *static_cast<bool*>(asked) = true;
    }
    return -1;
}

std::vector<certificate_handle> certificates_in(const tls_file& file) {
    const bool pem = file.is_pem();
    const auto source = file.open();
    std::vector<certificate_handle> certificates;
    while (BIO_pending(source.get()) > 0) {
        ERR_clear_error();
        certificate_handle next(pem ? PEM_read_bio_X509_AUX(source.get(), nullptr, refuse_password, nullptr)
                                    : d2i_X509_bio(source.get(), nullptr));
        if (next) {
            certificates.push_back(std::move(next));
        } else if (pem ? ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE
                       : certificates.empty()) {
            break;
        } else {
            fail(error_kind::invalid_input, "{}: certificate {} is damaged or cut short: {}", file.name,
                 certificates.size() + 1, take_openssl_error());
        }
    }
    if (certificates.empty()) {
        fail(error_kind::invalid_input, "{} holds no certificate in PEM or DER", file.name);
    }
    return certificates;
}

key_handle key_in(const tls_file& file) {
    bool encrypted = false;
    key_handle key(file.is_pem()
                       ? PEM_read_bio_PrivateKey(file.open().get(), nullptr, refuse_password, &encrypted)
                       : d2i_PrivateKey_bio(file.open().get(), nullptr));
    if (!key && !file.is_pem()) {
        key.reset(d2i_PKCS8PrivateKey_bio(file.open().get(), nullptr, refuse_password, &encrypted));
    }
    if (encrypted) {
        fail(error_kind::invalid_input, "{} is encrypted; write it out without a password with openssl pkey",
             file.name);
    }
    if (!key) {
        fail(error_kind::invalid_input, "{} holds no private key in PEM or DER", file.name);
    }
    return key;
}

context_handle new_context() {
    context_handle handle(SSL_CTX_new(TLS_method()));
    SSL_CTX* context = handle.get();
    if (context == nullptr || SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) != 1) {
        fail(error_kind::system, "cannot set up TLS: {}", take_openssl_error());
    }
    SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET | SSL_OP_NO_COMPRESSION);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_max_cert_list(context, largest_peer_chain);
    // Which certificate is right depends on the leg, which only the first request names. OpenSSL still
    // checks that the peer holds the key, and remembers whether the chain was good.
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, [](int, X509_STORE_CTX*) { return 1; });
    return handle;
}

context_handle context_presenting(const tls_file& certificate_file, const tls_file& key_file) {
    const auto chain = certificates_in(certificate_file);
    const auto key = key_in(key_file);
    const auto own = std::ranges::find_if(chain, [&](const auto& certificate) {
        return X509_check_private_key(certificate.get(), key.get()) == 1;
    });
    if (own == chain.end()) {
        fail(error_kind::invalid_input, "{} is not the key of {}", key_file.name, certificate_file.name);
    }
    ERR_clear_error();
    auto context = new_context();
    bool usable = SSL_CTX_use_certificate(context.get(), own->get()) == 1 &&
                  SSL_CTX_use_PrivateKey(context.get(), key.get()) == 1;
    for (const auto& issuer : chain) {
        usable = usable && (issuer == *own || SSL_CTX_add1_chain_cert(context.get(), issuer.get()) == 1);
    }
    if (!usable) {
        fail(error_kind::invalid_input, "cannot use {}: {}", certificate_file.name, take_openssl_error());
    }
    return context;
}

void trust(SSL_CTX& context, const tls_file& file) {
    X509_STORE* store = SSL_CTX_get_cert_store(&context);
    // An operator may trust one issuing CA without trusting all else under its root.
    X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN);
    for (const auto& authority : certificates_in(file)) {
        if (X509_STORE_add_cert(store, authority.get()) != 1) {
            fail(error_kind::invalid_input, "cannot use {}: {}", file.name, take_openssl_error());
        }
    }
}

std::int64_t expiry_of(const SSL_CTX& context) {
    std::tm time{};
    const X509* own = SSL_CTX_get0_certificate(&context);
    return ASN1_TIME_to_tm(X509_get0_notAfter(own), &time) == 1 ? ::timegm(&time) : 0;
}

std::string make_self_signed() {
    const key_handle key(EVP_EC_gen("P-256"));
    const certificate_handle certificate(X509_new());
    const openssl_handle<BIGNUM, BN_free> serial(BN_new());
    const bio_handle pem(BIO_new(BIO_s_mem()));
    X509* own = certificate.get();
    const bool made =
        key && certificate && serial && pem && X509_set_version(own, X509_VERSION_3) == 1 &&
        BN_rand(serial.get(), 127, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) == 1 &&
        BN_to_ASN1_INTEGER(serial.get(), X509_get_serialNumber(own)) != nullptr &&
        X509_NAME_add_entry_by_txt(X509_get_subject_name(own), "CN", MBSTRING_ASC,
                                   reinterpret_cast<const unsigned char*>("mcrelay"), -1, -1, 0) == 1 &&
        X509_set_issuer_name(own, X509_get_subject_name(own)) == 1 &&
        // A peer's clock may be behind.
        X509_gmtime_adj(X509_getm_notBefore(own), -day) != nullptr &&
        X509_gmtime_adj(X509_getm_notAfter(own), self_signed_lifetime) != nullptr &&
        X509_set_pubkey(own, key.get()) == 1 && X509_sign(own, key.get(), EVP_sha256()) > 0 &&
        PEM_write_bio_X509(pem.get(), own) == 1 &&
        PEM_write_bio_PrivateKey(pem.get(), key.get(), nullptr, nullptr, 0, nullptr, nullptr) == 1;
    if (!made) {
        fail(error_kind::system, "cannot make a self-signed certificate: {}", take_openssl_error());
    }
    char* text = nullptr;
    const auto size = BIO_get_mem_data(pem.get(), &text);
    return {text, static_cast<std::size_t>(size)};
}

// mkostemp gives the file mode 0600.
void write_privately(const std::string& path, std::string_view content) {
    std::string draft = path + ".XXXXXX";
    const file_descriptor file(::mkostemp(draft.data(), O_CLOEXEC));
    if (file.is_open()) {
        // A short write sets no errno.
        errno = ENOSPC;
        if (::write(file.get(), content.data(), content.size()) == std::ssize(content) &&
            ::fsync(file.get()) == 0 && std::rename(draft.c_str(), path.c_str()) == 0) {
            return;
        }
    }
    const std::string reason = std::strerror(errno);
    if (file.is_open()) {
        ::unlink(draft.c_str());
    }
    fail(error_kind::system, "cannot write the self-signed certificate {}: {}", path, reason);
}

std::string kept_or_new_self_signed(const std::string& path) {
    if (::access(path.c_str(), F_OK) == 0) {
        try {
            const auto kept = read_file("the self-signed certificate", path);
            if (expiry_of(*context_presenting(kept, kept)) > std::time(nullptr)) {
                return kept.content;
            }
            log::info("{} has expired; making a new one", kept.name);
        } catch (const error& problem) {
            log::warning("{}; making a new one", problem.what());
        }
    }
    auto made = make_self_signed();
    write_privately(path, made);
    return made;
}

// Follows links, so a swapped one shows as another inode.
std::array<std::int64_t, 5> version_of(const std::string& path) {
    struct stat status{};
    if (path.empty() || ::stat(path.c_str(), &status) != 0) {
        return {};
    }
    return {static_cast<std::int64_t>(status.st_dev), static_cast<std::int64_t>(status.st_ino),
            status.st_size, status.st_ctim.tv_sec, status.st_ctim.tv_nsec};
}

auto versions_of(const tls_files& files) {
    return std::array{version_of(files.certificate), version_of(files.private_key), version_of(files.ca)};
}

}  // namespace

void tls_identity::state::load() {
    const bool configured = self_signed.empty();
    const auto certificate = configured ? read_file("msrp.certificate", files.certificate)
                                        : tls_file{.name = files.self_signed, .content = self_signed};
    auto loaded = context_presenting(
        certificate, configured ? read_file("msrp.private_key", files.private_key) : certificate);
    if (!files.ca.empty()) {
        trust(*loaded, read_file("msrp.ca", files.ca));
    }
    fingerprint = "sha-256 " + digest_of(*SSL_CTX_get0_certificate(loaded.get()), *EVP_sha256());
    expiry = expiry_of(*loaded);
    context = std::move(loaded);
    // Not an error, since a peer that goes by the fingerprint does not mind.
    if (expiry <= std::time(nullptr)) {
        log::warning("{} has expired", certificate.name);
    }
}

tls_identity::tls_identity(tls_files files) : state_(std::make_unique<state>()) {
    if (files.certificate.empty() != files.private_key.empty()) {
        fail(error_kind::invalid_input,
             "msrp.certificate and msrp.private_key go together; set both or neither");
    }
    if (files.certificate.empty()) {
        state_->self_signed = kept_or_new_self_signed(files.self_signed);
    }
    state_->versions = versions_of(files);
    state_->files = std::move(files);
    state_->load();
}

tls_identity::~tls_identity() = default;

void tls_identity::follow_files() {
    using enum state::reload;
    auto& last = state_->last_reload;
    // Taken before reading, so that a change in between is seen the next time.
    const auto versions = versions_of(state_->files);
    const bool changed = std::exchange(state_->versions, versions) != versions;
    if (!changed && (last == done || last == refused)) {
        return;
    }
    try {
        state_->load();
        last = done;
        log::info("read the TLS files again; the certificate is {}", state_->fingerprint);
    } catch (const error& problem) {
        // The first failure is silent: a certificate and its key are replaced one after the other.
        if (changed) {
            last = failed_once;
            return;
        }
        if (last == failed_once) {
            log::warning("{}; keeping the old certificate, key and CA", problem.what());
        }
        // A lack of descriptors, for one, passes without any change to the files.
        last = problem.kind() == error_kind::system ? unreadable : refused;
    }
}

const std::string& tls_identity::fingerprint() const {
    return state_->fingerprint;
}

std::int64_t tls_identity::expiry() const {
    return state_->expiry;
}

}  // namespace mcrelay::dataplane::msrp
