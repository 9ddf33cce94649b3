#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

// What libosip2 reads, as plain values. Each function returns nothing where it refuses the text.
namespace mcrelay::body::osip {

struct content_type {
    std::string type;
    std::string subtype;
    std::string boundary;
    std::string charset;
};

// A From or To header.
struct party {
    std::string uri;
    // Empty if it has none.
    std::string tag;
};

struct attribute {
    std::string name;
    std::string value;
};

struct connection {
    std::string network;
    std::string address_type;
    std::string address;
};

// The session level has only a connection and attributes.
struct section {
    std::string media;
    std::string port;
    std::string protocol;
    std::string first_format;
    std::optional<connection> first_connection;
    std::vector<attribute> attributes;
};

struct sdp {
    section session;
    std::vector<section> media;
};

std::optional<content_type> parse_content_type(std::string_view header_value);
std::optional<party> parse_party(std::string_view header_value);
// The text must be in strict RFC 8866 order, with CRLF after every line.
std::optional<sdp> parse_sdp(const std::string& normalised);

}  // namespace mcrelay::body::osip
