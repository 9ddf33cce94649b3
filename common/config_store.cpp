#include "common/config_store.hpp"

#include <algorithm>

#include <sys/un.h>

#include "common/error.hpp"

namespace mcrelay {
namespace {

constexpr std::size_t longest_redis_prefix = 64;

[[noreturn]] void reject_url(const setting& url, std::string_view cause) {
    url.reject(fmt::format(
        R"({}; write "redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE]" or "unix://[USER:PASSWORD@]/PATH")",
        cause));
}

std::string percent_decoded(const setting& url, std::string_view text) {
    std::string plain;
    for (std::size_t at = 0; at < text.size(); ++at) {
        auto byte = static_cast<std::uint8_t>(text[at]);
        if (byte == '%') {
            const auto digits = text.substr(at + 1, 2);
            if (std::from_chars(digits.begin(), digits.end(), byte, 16).ptr - digits.begin() != 2) {
                url.reject("a % must begin two hexadecimal digits, as in %25");
            }
            at += 2;
        }
        plain += static_cast<char>(byte);
    }
    return plain;
}

void read_host_and_port(const setting& url, std::string_view text, redis_config& redis) {
    const bool is_bracketed = text.starts_with('[');
    const auto end = std::min(text.find(is_bracketed ? ']' : ':'), text.size());
    redis.host = is_bracketed ? text.substr(1, end - 1) : text.substr(0, end);
    const auto is_in_a_name = [](unsigned char letter) {
        return std::isalnum(letter) != 0 || letter == '.' || letter == '-' || letter == '_';
    };
    if (is_bracketed ? end == text.size() || !ip_address::parse(redis.host)
                     : redis.host.empty() || !std::ranges::all_of(redis.host, is_in_a_name)) {
        reject_url(url, "it has no valid host");
    }
    if (const auto rest = text.substr(end + (is_bracketed ? 1 : 0)); !rest.empty()) {
        redis.port = rest.starts_with(':') ? parse_decimal<std::uint16_t>(rest.substr(1)).value_or(0) : 0;
    }
    if (redis.port == 0) {
        reject_url(url, "the port must be from 1 to 65535");
    }
}

redis_config read_url(const setting& url) {
    if (!std::holds_alternative<std::string>(url.value)) {
        reject_url(url, "it is not a string");
    }
    auto text = trimmed(std::get<std::string>(url.value));
    const auto scheme = text.substr(0, text.find("://"));
    const bool is_unix = equals_ignoring_case(scheme, "unix");
    if (equals_ignoring_case(scheme, "rediss")) {
        url.reject("TLS to Redis is not supported; use a private network, or a local TLS tunnel");
    }
    if (scheme == text || (!is_unix && !equals_ignoring_case(scheme, "redis"))) {
        reject_url(url, "its scheme is unknown");
    }
    text.remove_prefix(scheme.size() + 3);
    const auto slash = std::min(text.find('/'), text.size());
    auto authority = text.substr(0, slash);
    redis_config redis;
    if (const auto at = authority.rfind('@'); at != std::string_view::npos) {
        const auto colon = std::min(authority.find(':'), at);
        redis.user = percent_decoded(url, authority.substr(0, colon));
        redis.password = percent_decoded(url, authority.substr(0, at).substr(std::min(colon + 1, at)));
        authority.remove_prefix(at + 1);
    }
    if (is_unix) {
        redis.socket = percent_decoded(url, text.substr(slash));
        if (!authority.empty() || redis.socket.size() < 2 ||
            redis.socket.size() >= sizeof(sockaddr_un::sun_path) ||
            redis.socket.find('\0') != std::string::npos) {
            reject_url(url, "the path must be absolute, and of at most 107 bytes");
        }
        return redis;
    }
    read_host_and_port(url, authority, redis);
    if (const auto path = text.substr(slash); path.size() > 1) {
        const auto database = parse_decimal<unsigned>(path.substr(1));
        if (!database) {
            reject_url(url, "the database must be a number");
        }
        redis.database = *database;
    }
    return redis;
}

}  // namespace

std::optional<redis_config> read_redis(const setting& table) {
    const auto* url = table.find("redis");
    const auto* prefix = table.find("redis_prefix");
    const auto* password_file = table.find("redis_password_file");
    const auto* standby = table.find("standby");
    if (url == nullptr) {
        for (const auto* stray : {prefix, password_file, standby && standby->boolean() ? standby : nullptr}) {
            if (stray != nullptr) {
                stray->reject("it needs store.redis");
            }
        }
        return std::nullopt;
    }
    auto redis = read_url(*url);
    if (prefix != nullptr) {
        constexpr std::string_view expected = "a name of at most 64 printable bytes";
        redis.prefix = prefix->text(expected);
        if (redis.prefix.size() > longest_redis_prefix || printable(redis.prefix) != redis.prefix) {
            prefix->must_be(expected);
        }
    }
    if (password_file != nullptr) {
        redis.password_file = password_file->text("the path of a file");
        if (!redis.password.empty()) {
            password_file->reject("store.redis has a password too; keep only one");
        }
    }
    return redis;
}

}  // namespace mcrelay
