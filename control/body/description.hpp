#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"

// What the session logic learns from a body, and what it asks to have changed in it.
namespace mcrelay::body {

enum class media_kind : std::uint8_t {
    // m=application <port> udp MCDATA
    tunnel,
    // m=message over TCP/MSRP or TCP/TLS/MSRP
    msrp,
    other,
};

enum class tcp_setup : std::uint8_t { unspecified, active, passive, actpass, holdconn };

// a=connection (RFC 4145 section 5).
enum class tcp_connection : std::uint8_t { unspecified, fresh, existing };

// What only the message relay needs of an MSRP line.
struct msrp_details {
    bool tls = false;
    std::vector<std::string> fingerprints;
    // From a=file-selector, and the part of that which a=file-range leaves.
    std::optional<std::uint64_t> file_size;
    std::optional<std::uint64_t> transfer_size;
    std::string ice_name;
    std::string ice_password;
    bool is_ice_lite = false;
    bool has_usable_candidate = false;
    // The attributes that an answer repeats, without "a=".
    std::vector<std::string> echoed;
};

struct media_line {
    media_kind kind = media_kind::other;
    // Of the m= line, counted from 1 in the input as it was given.
    std::size_t line_number = 0;
    // From the media's own c= line, else the session's. Empty for a host name.
    std::optional<ip_address> address;
    std::uint16_t port = 0;
    // mcdata-ipconn-s-port, where it has a value.
    std::optional<std::uint16_t> source_port;
    // The direction attribute, from the point of view of the body's author.
    bool sends = true;
    bool receives = true;
    bool cema = false;
    tcp_setup setup = tcp_setup::unspecified;
    tcp_connection connection = tcp_connection::unspecified;
    // From the o= line. Empty unless it is a number that RFC 3264 section 5 allows.
    std::optional<std::uint64_t> sdp_version;
    std::string path;
    msrp_details msrp;
    // The words of the m= line round its port.
    std::string media;
    std::string protocol_and_format;
};

// What mcdata-info says of the session.
struct session_info {
    std::optional<bool> is_pre_established;
    std::optional<bool> is_emergency;
    std::optional<bool> is_imminent_peril;
    std::string request_type;
    // MCData IDs. Empty where they are absent or encrypted.
    std::string calling_user;
    std::string called_user;
};

struct description {
    bool has_sdp = false;
    std::vector<media_line> media;
    std::optional<std::uint32_t> gre_key;
    std::optional<session_info> info;
    // The values of that header, in a whole SIP message.
    std::string resource_priority;
};

// Of the first line that the relay could carry.
std::optional<ip_address> media_address(const description& contents);
bool uses_tls(const description& contents);

struct sip_summary {
    std::string call_id;
    std::string from_tag;
    std::string to_tag;
    // 0 for a request.
    int status = 0;
    std::string from_uri;
    std::string to_uri;
    // Of whoever sent the message, from P-Asserted-Identity.
    std::string asserted_uri;
    // Its CSeq is that of a PRACK or an UPDATE, whose 200 OK ends no early dialog.
    bool leaves_forks_ringing = false;
};

// Replaces the line's own a=path, a=setup, a=fingerprint and a=msrp-cema.
struct msrp_edit {
    std::string path;
    tcp_setup setup = tcp_setup::actpass;
    std::string fingerprint;
    bool cema = false;
    // Lowers the line's a=max-size, if it has one.
    std::optional<std::uint64_t> max_size;
};

// An edited line also loses its ICE attributes.
struct media_edit {
    // Empty leaves the address, as for a held or refused line.
    std::optional<ip_address> address;
    // Also replaces a value of mcdata-ipconn-s-port, unless it is 0.
    std::uint16_t port = 0;
    std::optional<msrp_edit> msrp;
};

// What one party was last sent of another's SDP, enough to tell when the version in o= must rise.
struct sdp_history {
    // The low bits of the author's own version.
    std::uint32_t version = 0;
    // A digest of the relay's changes. It is 0 until something has been sent.
    std::uint32_t changes = 0;
    // What the relay adds to the author's version.
    std::uint32_t raise = 0;
};

enum class key_edit : std::uint8_t { keep, set, remove };

struct edits {
    // By position in description::media. Lines that are empty or past the end are left alone.
    std::vector<std::optional<media_edit>> media;
    key_edit key = key_edit::keep;
    std::uint32_t gre_key = 0;
    // Topology hiding: afterwards the SDP names no address but this one and those in `media`.
    std::optional<ip_address> hide_behind;
};

}  // namespace mcrelay::body
