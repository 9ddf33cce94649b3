// The daemons' folders, and the message relay's certificates.

#include <cstring>
#include <memory>

#include <fmt/core.h>
#include <grp.h>
#include <linux/magic.h>
#include <openssl/pem.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "control/cli/doctor/checks.hpp"

namespace mcrelay::cli::doctor {
namespace {

constexpr int days_of_notice = 30;
constexpr off_t largest_tls_file = 1 << 20;

bool is_in_memory(std::filesystem::path folder) {
    struct statfs where{};
    while (statfs(folder.c_str(), &where) != 0 && folder.has_relative_path()) {
        folder = folder.parent_path();
    }
    return where.f_type == TMPFS_MAGIC || where.f_type == RAMFS_MAGIC;
}

void check_folder(examination& host, const std::string& key, const std::string& path) {
    // With the package's account, the daemons are different users who meet in its group.
    const auto* shared = getgrnam("mcrelay");
    const auto make = fmt::format("install -d -m 2770 {}{}",
                                  shared != nullptr ? "-o mcrelay -g mcrelay " : "", shell_word(path));
    struct stat folder{};
    if (stat(path.c_str(), &folder) != 0) {
        host.warn(key,
                  fmt::format("{}: {}; only a daemon that is root can make it", path, std::strerror(errno)),
                  make);
    } else if (!S_ISDIR(folder.st_mode)) {
        host.fault(key, path + " is not a folder", host.edit("set " + key));
    } else if ((folder.st_mode & S_IWOTH) != 0) {
        host.fault(key, "anyone may write in " + path,
                   host.edit("give " + key + " a folder of its own, with mode 2770"));
    } else if (shared != nullptr &&
               (folder.st_gid != shared->gr_gid || (folder.st_mode & S_IRWXG) != S_IRWXG)) {
        host.warn(key, "the group mcrelay may not write in " + path, make);
    } else if ((folder.st_mode & S_IRWXO) != 0) {
        host.warn(key, "anyone may look into " + path, "chmod o= " + shell_word(path));
    } else {
        host.pass(key, path + " is closed to other users");
    }
}

// PEM or DER, as the dataplane takes them. It cannot ask for a password, so neither does this.
template <typename Object, typename ReadPem, typename ReadDer>
auto read_tls_file(const std::string& path, ReadPem read_pem, ReadDer read_der, void (*release)(Object*)) {
    std::unique_ptr<Object, void (*)(Object*)> found(nullptr, release);
    struct stat file{};
    if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode) || file.st_size > largest_tls_file) {
        return found;
    }
    const std::unique_ptr<BIO, int (*)(BIO*)> source(BIO_new_file(path.c_str(), "rb"), BIO_free);
    if (source) {
        found.reset(read_pem(source.get(), nullptr, [](char*, int, int, void*) { return -1; }, nullptr));
    }
    if (source && !found && BIO_reset(source.get()) == 0) {
        found.reset(read_der(source.get(), nullptr));
    }
    return found;
}

auto read_certificate(const std::string& path) {
    return read_tls_file(path, PEM_read_bio_X509_AUX, d2i_X509_bio, X509_free);
}

void check_identity(examination& host, const std::string& path, const std::string& key_path) {
    const auto certificate = read_certificate(path);
    const auto key = read_tls_file(key_path, PEM_read_bio_PrivateKey, d2i_PrivateKey_bio, EVP_PKEY_free);
    const auto renew = host.edit("set msrp.certificate to a new one, or leave it out for a self-signed one");
    auto soon = std::time(nullptr) + std::time_t{days_of_notice} * 24 * 60 * 60;
    if (!certificate) {
        host.fault("certificate", "cannot read a certificate from " + path, renew);
    } else if (!key || X509_check_private_key(certificate.get(), key.get()) != 1) {
        host.fault("certificate", fmt::format("{} holds no unencrypted key for {}", key_path, path),
                   host.edit("set msrp.private_key"));
    } else if (X509_cmp_current_time(X509_get0_notAfter(certificate.get())) < 0) {
        host.fault("certificate", path + " has expired", renew);
    } else if (X509_cmp_time(X509_get0_notAfter(certificate.get()), &soon) < 0) {
        host.warn("certificate", fmt::format("{} expires within {} days", path, days_of_notice), renew);
    } else {
        host.pass("certificate", path + " is valid and matches its key");
    }
    if (struct stat file{}; key && stat(key_path.c_str(), &file) == 0 && (file.st_mode & S_IRWXO) != 0) {
        host.warn("private_key", "anyone may read " + key_path, "chmod o= " + shell_word(key_path));
    }
}

}  // namespace

void check_folders(examination& host) {
    const auto& settings = host.settings;
    check_folder(host, "run_dir", settings.run_dir);
    check_folder(host, "state_dir", settings.state_dir);
    if (!is_in_memory(std::filesystem::absolute(settings.run_dir))) {
        host.warn(
            "tmpfs",
            settings.run_dir + " is on a disk, and workers would wait while their usage is written to it",
            host.edit("put run_dir under /run"));
    }
    if (is_in_memory(std::filesystem::absolute(settings.state_dir))) {
        host.warn("tmpfs", settings.state_dir + " is in memory, so a reboot loses the usage records",
                  host.edit("put state_dir under /var/lib"));
    }
}

void check_certificates(examination& host) {
    const auto& msrp = host.settings.msrp;
    if (!msrp.certificate.empty()) {
        check_identity(host, msrp.certificate,
                       msrp.private_key.empty() ? msrp.certificate : msrp.private_key);
    }
    if (!msrp.ca.empty() && !read_certificate(msrp.ca)) {
        host.fault("certificate", "cannot read a certificate from " + msrp.ca, host.edit("set msrp.ca"));
    }
}

}  // namespace mcrelay::cli::doctor
