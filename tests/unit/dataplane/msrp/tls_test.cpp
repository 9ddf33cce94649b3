#include "dataplane/msrp/tls.hpp"

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <vector>

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include "common/error.hpp"
#include "tests/unit/dataplane/msrp/tls_certificates.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

struct party {
    party(const tls_identity& identity, tls_role role) : stream(identity, role) {}

    void hear(party& other, std::size_t step = 1 << 20) {
        const auto records = std::exchange(other.to_peer, {});
        for (std::size_t at = 0; at <= records.size(); at += step) {
            open = stream.receive(std::string_view(records).substr(at, step), plain, to_peer);
        }
    }

    [[nodiscard]] bool vouches(const std::vector<std::string>& fingerprints,
                               const std::string& host = "") const {
        return stream.vouches_for(fingerprints, host);
    }

    tls_stream stream;
    std::string plain;
    std::string to_peer;
    bool open = true;
};

struct connected {
    connected(const tls_identity& of_client, const tls_identity& of_server, std::size_t step = 1 << 20)
        : client(of_client, tls_role::client), server(of_server, tls_role::server) {
        for (int flight = 0; flight < 3; ++flight) {
            client.hear(server, step);
            server.hear(client, step);
        }
    }

    bool carries(const std::string& text, std::size_t step = 1 << 20) {
        const bool sent =
            client.stream.send(text, client.to_peer) && server.stream.send(text, server.to_peer);
        client.hear(server, step);
        server.hear(client, step);
        return sent && std::exchange(client.plain, {}) == text && std::exchange(server.plain, {}) == text;
    }

    party client;
    party server;
};

// OpenSSL as it comes, for what a tls_stream would never do.
struct foreign_client {
    foreign_client(party& relay, int version, const test_certificate* certificate = nullptr) : server(relay) {
        SSL_set_security_level(ssl.get(), 0);
        SSL_set_min_proto_version(ssl.get(), version);
        SSL_set_max_proto_version(ssl.get(), version);
        if (certificate != nullptr) {
            SSL_use_cert_and_key(ssl.get(), certificate->x509.get(), certificate->key.get(), nullptr, 1);
        }
        SSL_set_bio(ssl.get(), BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
        SSL_set_connect_state(ssl.get());
        exchange();
    }

    void exchange(int flights = 4) {
        while (flights-- > 0) {
            std::array<char, 16384> bytes{};
            SSL_read(ssl.get(), bytes.data(), bytes.size());
            const int size = std::max(0, BIO_read(SSL_get_wbio(ssl.get()), bytes.data(), bytes.size()));
            std::string reply;
            server.open = server.stream.receive(std::string_view(bytes.data(), size), server.plain, reply);
            BIO_write(SSL_get_rbio(ssl.get()), reply.data(), static_cast<int>(reply.size()));
        }
    }

    party& server;
    openssl_handle<SSL_CTX, SSL_CTX_free> context{SSL_CTX_new(TLS_method())};
    openssl_handle<SSL, SSL_free> ssl{SSL_new(context.get())};
};

struct tls : testing::Test {
    tls() { fs::create_directories(folder); }
    ~tls() override { fs::remove_all(folder); }

    // By renaming, as two writes within one tick of the clock could look the same.
    std::string put(const std::string& name, const std::string& content) const {
        std::ofstream(folder / "draft", std::ios::binary) << content;
        fs::rename(folder / "draft", folder / name);
        return folder / name;
    }

    tls_files files(const std::string& certificate, const std::string& key,
                    const std::string& ca = "") const {
        return {.certificate = put("cert", certificate),
                .private_key = put("key", key),
                .ca = ca.empty() ? "" : put("ca", ca)};
    }

    tls_identity identity_of(const test_certificate& own, const std::string& ca = "") const {
        return tls_identity(files(own.pem(), own.key_pem(), ca));
    }

    static std::string complaint(const tls_files& given) {
        try {
            const tls_identity identity(given);
        } catch (const error& problem) {
            return problem.what();
        }
        return "none";
    }

    fs::path folder = fs::temp_directory_path() / fmt::format("mcrelay-tls-test-{}", ::getpid());
    test_certificate root{"root", {.is_authority = true}};
    test_certificate issuing{"issuing", {.issuer = &root, .is_authority = true}};
    test_certificate alice{"alice.example.org", {.issuer = &issuing}};
    test_certificate relay{"relay.example.org"};
};

TEST_F(tls, bytes_pass_both_ways_however_the_records_are_cut) {
    for (const std::size_t step : {1, 7, 1 << 20}) {
        connected pair(identity_of(alice), identity_of(relay), step);
        EXPECT_TRUE(pair.carries("", step));
        EXPECT_TRUE(pair.carries(std::string(40000, 'x'), step));
        EXPECT_TRUE(pair.client.open && pair.server.open);
    }
}

TEST_F(tls, what_comes_with_the_goodbye_is_still_delivered_and_judged) {
    connected pair(identity_of(alice), identity_of(relay));
    ASSERT_TRUE(pair.client.stream.send("last words", pair.client.to_peer));
    pair.client.stream.say_goodbye(pair.client.to_peer);
    pair.server.hear(pair.client);
    EXPECT_FALSE(pair.server.open);
    EXPECT_EQ(pair.server.plain, "last words");
    EXPECT_EQ(pair.server.stream.failure(), "");
    EXPECT_TRUE(pair.server.vouches({alice.fingerprint()}));
    EXPECT_TRUE(pair.server.stream.send("200 OK", pair.server.to_peer));
}

TEST_F(tls, a_changed_record_fails_its_own_stream_only) {
    connected pair(identity_of(alice), identity_of(relay));
    connected other(identity_of(alice), identity_of(relay));
    ASSERT_TRUE(pair.client.stream.send("hello", pair.client.to_peer));
    pair.client.to_peer.back() ^= 1;
    pair.server.hear(pair.client);
    EXPECT_FALSE(pair.server.open);
    EXPECT_EQ(pair.server.plain, "");
    EXPECT_THAT(pair.server.stream.failure(), HasSubstr("bad record mac"));
    EXPECT_FALSE(pair.server.stream.send("more", pair.server.to_peer));
    EXPECT_TRUE(other.carries("hello"));
}

TEST_F(tls, nothing_is_sent_or_vouched_for_before_the_handshake_ends) {
    party server(identity_of(relay), tls_role::server);
    EXPECT_FALSE(server.stream.send("early", server.to_peer));
    server.stream.say_goodbye(server.to_peer);
    EXPECT_EQ(server.to_peer, "");
    EXPECT_FALSE(server.vouches({alice.fingerprint()}));
    EXPECT_FALSE(server.stream.receive("MSRP a786hjs2 SEND\r\n", server.plain, server.to_peer));
    EXPECT_NE(server.stream.failure(), "");
}

TEST_F(tls, versions_begin_at_1_2_and_no_session_can_be_resumed) {
    for (const int version : {TLS1_VERSION, TLS1_1_VERSION, TLS1_2_VERSION, TLS1_3_VERSION}) {
        party server(identity_of(relay), tls_role::server);
        const foreign_client client(server, version, &alice);
        if (version < TLS1_2_VERSION) {
            EXPECT_EQ(server.stream.failure(), "unsupported protocol");
        } else {
            EXPECT_TRUE(server.vouches({alice.fingerprint()}));
            EXPECT_EQ(SSL_SESSION_is_resumable(SSL_get_session(client.ssl.get())), 0);
        }
    }
}

TEST_F(tls, renegotiation_cannot_change_the_certificate) {
    party server(identity_of(relay), tls_role::server);
    foreign_client client(server, TLS1_2_VERSION, &alice);
    SSL_use_cert_and_key(client.ssl.get(), root.x509.get(), root.key.get(), nullptr, 1);
    ASSERT_EQ(SSL_renegotiate(client.ssl.get()), 1);
    client.exchange();
    EXPECT_FALSE(server.open);
    EXPECT_FALSE(server.vouches({root.fingerprint()}));
}

TEST_F(tls, a_peer_without_a_certificate_connects_but_is_nobody) {
    party server(identity_of(relay, root.pem()), tls_role::server);
    const foreign_client client(server, TLS1_3_VERSION);
    EXPECT_TRUE(server.stream.is_established());
    EXPECT_FALSE(server.vouches({alice.fingerprint()}));
    EXPECT_FALSE(server.vouches({}, "alice.example.org"));
}

TEST_F(tls, one_of_the_strongest_fingerprints_must_match) {
    const connected pair(identity_of(alice), identity_of(relay, issuing.pem()));
    const auto& server = pair.server;
    for (const auto* hash : {"sha-1", "sha-224", "SHA-256", "Sha-384", "sha-512"}) {
        auto text = alice.fingerprint(hash);
        EXPECT_TRUE(server.vouches({text})) << hash;
        std::ranges::transform(text, text.begin(), [](char letter) { return std::tolower(letter); });
        EXPECT_TRUE(server.vouches({text + " "})) << hash;
        EXPECT_FALSE(server.vouches({root.fingerprint(hash)})) << hash;
    }
    EXPECT_TRUE(pair.client.vouches({relay.fingerprint()}));
    EXPECT_TRUE(server.vouches({root.fingerprint(), alice.fingerprint()}));
    EXPECT_TRUE(server.vouches({root.fingerprint("sha-1"), alice.fingerprint(), "sha-999 00"}));
    EXPECT_FALSE(server.vouches({alice.fingerprint("sha-1"), root.fingerprint()}));
    // The CA would vouch for it, but is not asked once there is a fingerprint.
    for (const std::string& useless : {alice.fingerprint("md5"), alice.fingerprint().substr(0, 13),
                                       alice.fingerprint() + ":00", std::string("sha-256"), std::string()}) {
        EXPECT_FALSE(server.vouches({useless}, "alice.example.org")) << useless;
    }
}

TEST_F(tls, without_a_fingerprint_the_certificate_must_name_the_host) {
    const tls_identity with_chain(files(alice.pem() + issuing.pem(), alice.key_pem()));
    const auto trusting = identity_of(relay, root.pem());
    const connected inward(with_chain, trusting);
    const connected outward(trusting, with_chain);
    for (const party* judge : {&inward.server, &outward.client}) {
        for (const auto* host :
             {"alice.example.org", "ALICE.example.org.", "192.0.2.7", "2001:db8::7", "[2001:db8::7]"}) {
            EXPECT_TRUE(judge->vouches({}, host)) << host;
        }
        for (const auto* host :
             {"bob.example.org", ".example.org", "example.org", "192.0.2.8", "", "[]", "."}) {
            EXPECT_FALSE(judge->vouches({}, host)) << host;
        }
    }
}

TEST_F(tls, without_a_fingerprint_the_chain_must_be_good) {
    const auto trusted = [&](const test_certificate& leaf, const std::string& issuers,
                             const std::string& ca) {
        const tls_identity peer(files(leaf.pem() + issuers, leaf.key_pem()));
        const connected pair(peer, identity_of(relay, ca));
        EXPECT_TRUE(pair.server.vouches({leaf.fingerprint()}));
        return pair.server.vouches({}, "192.0.2.7");
    };
    const test_certificate false_root("root", {.is_authority = true});
    EXPECT_TRUE(trusted(alice, "", issuing.pem()));
    EXPECT_TRUE(trusted(alice, issuing.pem(), relay.pem() + root.pem()));
    EXPECT_FALSE(trusted(alice, "", root.pem()));
    EXPECT_FALSE(trusted(alice, issuing.pem() + root.pem(), ""));
    EXPECT_FALSE(trusted(alice, issuing.pem() + root.pem(), false_root.pem()));
    EXPECT_FALSE(trusted({"forged", {.issuer = &false_root}}, "", root.pem()));
    EXPECT_FALSE(trusted({"expired", {.issuer = &root, .seconds_left = -60}}, "", root.pem()));
    EXPECT_FALSE(trusted({"by a leaf", {.issuer = &alice}}, alice.pem() + issuing.pem(), root.pem()));
}

std::string from_windows(const std::string& pem) {
    std::string text = "\xef\xbb\xbf";
    for (const char letter : pem) {
        text += letter == '\n' ? "\r\n" : std::string(1, letter);
    }
    return text;
}

TEST_F(tls, files_may_come_in_any_usual_form) {
    const auto all_in_one = "Bag Attributes\n" + alice.key_pem() + issuing.pem() + alice.pem() + "the end\n";
    const auto old_key = written_by([&](BIO* bio) { i2d_PrivateKey_bio(bio, alice.key.get()); });
    const std::vector<std::array<std::string, 3>> forms{
        {from_windows(alice.pem()) + from_windows(issuing.pem()), from_windows(alice.key_pem()),
         from_windows(relay.pem()) + from_windows(root.pem())},
        {alice.der() + issuing.der(), alice.key_der(), root.der()},
        {alice.der() + issuing.der(), old_key, relay.der() + root.der()},
        {all_in_one, all_in_one, root.pem()},
    };
    for (const auto& [chain, key, ca] : forms) {
        const tls_identity identity(files(chain, key, ca));
        EXPECT_EQ(identity.fingerprint(), alice.fingerprint());
        EXPECT_NEAR(identity.expiry() - std::time(nullptr), 3600, 600);
        EXPECT_TRUE(connected(identity, identity).server.vouches({}, "alice.example.org"));
    }
}

TEST_F(tls, an_unusable_file_is_named_with_the_cause) {
    const auto pem = alice.pem();
    const auto key = alice.key_pem();
    const std::vector<std::array<std::string, 4>> cases{
        {"", key, "", "/cert holds no certificate"},
        {key, key, "", "/cert holds no certificate"},
        {pem + issuing.pem().substr(0, 200), key, "", "/cert: certificate 2 is damaged"},
        {alice.der() + issuing.der().substr(0, 200), key, "", "/cert: certificate 2 is damaged"},
        {pem + std::string(1 << 20, '\n'), key, "", "/cert is larger than 1 MiB"},
        {pem, "", "", "/key holds no private key"},
        {pem, pem, "", "/key holds no private key"},
        {pem, relay.key_pem(), "", "/key is not the key of msrp.certificate"},
        {pem, alice.key_pem(EVP_aes_128_cbc()), "", "/key is encrypted"},
        {pem, alice.key_der(EVP_aes_128_cbc()), "", "/key is encrypted"},
        {pem, key, "not a certificate", "/ca holds no certificate"},
    };
    for (const auto& [certificate, private_key, ca, expected] : cases) {
        EXPECT_THAT(complaint(files(certificate, private_key, ca)), HasSubstr(folder.string() + expected));
    }
    ASSERT_EQ(::mkfifo((folder / "pipe").c_str(), 0600), 0);
    EXPECT_THAT(complaint({.certificate = folder / "pipe", .private_key = folder / "key"}),
                HasSubstr("not a regular file"));
    EXPECT_THAT(complaint({.certificate = folder / "cert", .private_key = folder / "gone"}),
                HasSubstr("/gone: No such file"));
    EXPECT_THAT(complaint({.certificate = folder / "cert"}), HasSubstr("set both or neither"));
    EXPECT_THAT(complaint({.self_signed = folder / "gone/own"}), HasSubstr("/gone/own: No such file"));
}

TEST_F(tls, a_self_signed_certificate_is_private_and_kept) {
    const tls_files own{.self_signed = folder / "own"};
    const tls_identity first(own);
    EXPECT_EQ(fs::status(own.self_signed).permissions(), fs::perms::owner_read | fs::perms::owner_write);
    EXPECT_EQ(std::distance(fs::directory_iterator(folder), {}), 1);
    EXPECT_TRUE(connected(first, tls_identity(own)).client.vouches({first.fingerprint()}));
}

TEST_F(tls, a_self_signed_certificate_is_replaced_if_damaged_or_expired) {
    const test_certificate expired("mcrelay", {.seconds_left = -60});
    for (const auto& content : {std::string(), relay.pem(), expired.pem() + expired.key_pem()}) {
        const tls_files own{.self_signed = put("own", content)};
        const tls_identity identity(own);
        EXPECT_GT(identity.expiry(), std::time(nullptr) + 365L * 86400);
        EXPECT_EQ(tls_identity(own).fingerprint(), identity.fingerprint());
    }
}

TEST_F(tls, a_new_certificate_counts_once_its_key_has_come_and_streams_go_on) {
    const auto peer = identity_of(root);
    auto identity = identity_of(relay);
    connected before(peer, identity);
    put("cert", alice.pem());
    for (int second = 0; second < 3; ++second) {
        identity.follow_files();
        EXPECT_EQ(identity.fingerprint(), relay.fingerprint());
    }
    EXPECT_TRUE(connected(peer, identity).client.vouches({relay.fingerprint()}));

    put("key", alice.key_pem());
    identity.follow_files();
    EXPECT_EQ(identity.fingerprint(), alice.fingerprint());
    EXPECT_TRUE(connected(peer, identity).client.vouches({alice.fingerprint()}));
    EXPECT_TRUE(before.carries("still here"));
}

TEST_F(tls, a_swapped_link_is_followed_even_after_it_dangled) {
    put("old", relay.pem() + relay.key_pem());
    put("new", alice.pem() + alice.key_pem());
    const auto link = folder / "live";
    fs::create_symlink("old", link);
    tls_identity identity({.certificate = link, .private_key = link});
    fs::remove(link);
    identity.follow_files();
    EXPECT_EQ(identity.fingerprint(), relay.fingerprint());
    fs::create_symlink("new", link);
    identity.follow_files();
    EXPECT_EQ(identity.fingerprint(), alice.fingerprint());
}

TEST_F(tls, a_new_ca_judges_new_streams_and_leaves_the_self_signed_certificate) {
    const auto peer = identity_of(alice);
    tls_identity identity({.ca = put("ca", issuing.pem()), .self_signed = folder / "own"});
    const auto fingerprint = identity.fingerprint();
    const connected before(peer, identity);
    fs::remove(folder / "own");
    put("ca", relay.pem());
    identity.follow_files();
    EXPECT_TRUE(before.server.vouches({}, "alice.example.org"));
    EXPECT_FALSE(connected(peer, identity).server.vouches({}, "alice.example.org"));
    EXPECT_EQ(identity.fingerprint(), fingerprint);
}

}  // namespace
}  // namespace mcrelay::dataplane::msrp
