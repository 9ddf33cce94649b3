#include "control/body/message.hpp"

#include <utility>
#include <vector>

#include "common/text.hpp"
#include "control/body/bounds.hpp"
#include "control/body/headers.hpp"
#include "control/body/mcdata_info.hpp"
#include "control/body/multipart.hpp"
#include "control/body/osip.hpp"
#include "control/body/sdp_media.hpp"
#include "control/body/sdp_rewrite.hpp"
#include "control/body/sip.hpp"

namespace mcrelay::body {
namespace {

enum class content_kind { sdp, mcdata_info, multipart, opaque };

content_kind kind_of(const osip::content_type& content) {
    if (equals_ignoring_case(content.type, "multipart")) {
        return content_kind::multipart;
    }
    if (!equals_ignoring_case(content.type, "application")) {
        return content_kind::opaque;
    }
    if (equals_ignoring_case(content.subtype, "sdp")) {
        return content_kind::sdp;
    }
    return equals_ignoring_case(content.subtype, "vnd.3gpp.mcdata-info+xml") ? content_kind::mcdata_info
                                                                             : content_kind::opaque;
}

std::string_view name_of(content_kind kind) {
    if (kind == content_kind::sdp) {
        return "the SDP";
    }
    return kind == content_kind::mcdata_info ? "mcdata-info" : "the multipart";
}

void refuse_untyped_multipart(const source& input, std::string_view text) {
    for (auto rest = without_bom(text); !rest.empty();) {
        if (const auto line = take_line(rest); line.starts_with("--")) {
            input.refuse(line, "this looks like a multipart; give its content type, such as {}",
                         quote(fmt::format("multipart/mixed;boundary={}", trimmed(line.substr(2)))));
        }
    }
}

// A Content-Length, and the bytes it counts.
struct measured_content {
    std::string_view digits;
    std::string_view content;
};

void correct_length(const measured_content& measured, patches& changes) {
    if (const auto size = changes.new_size_of(measured.content)) {
        const auto zero_padded_width = measured.digits.starts_with('0') ? measured.digits.size() : 1;
        changes.replace(measured.digits, fmt::format("{:0{}}", *size, zero_padded_width));
    }
}

}  // namespace

class message::parsed {
public:
    parsed(std::string bytes, std::string_view content_type) : bytes_(std::move(bytes)), input_(bytes_) {
        if (bytes_.size() > max_input_bytes) {
            fail(error_kind::invalid_input, "the body has {} bytes; the limit is {}", bytes_.size(),
                 max_input_bytes);
        }
        if (trimmed(bytes_).empty()) {
            throw error(error_kind::invalid_input, "the body is empty", mcdata_warning::missing_bodies);
        }
        if (trimmed(content_type).empty()) {
            read_untyped();
        } else {
            read_typed(content_type);
        }
    }

    parsed(const parsed&) = delete;
    parsed& operator=(const parsed&) = delete;

    [[nodiscard]] const std::optional<sip_summary>& sip() const { return sip_; }
    [[nodiscard]] const description& contents() const { return contents_; }

    [[nodiscard]] std::string rewritten(const edits& wanted, sdp_history* sent) const {
        patches changes;
        if (sdp_) {
            rewrite_sdp(*sdp_, contents_.media, wanted, changes);
        }
        if (sdp_ && sent != nullptr) {
            raise_version(*sdp_, *sent, changes);
        }
        if (info_) {
            rewrite_mcdata_info(*info_, wanted, changes);
        }
        for (const auto content : editable_) {
            protect_delimiters(content, changes);
        }
        for (const auto& measured : lengths_) {
            correct_length(measured, changes);
        }
        return changes.applied_to(bytes_);
    }

private:
    // An edit can join harmless text into a delimiter, or take away what the next reader would see as
    // one. Either would give that reader other parts than the ones checked here.
    void protect_delimiters(std::string_view content, const patches& changes) const {
        if (boundaries_.empty() || !changes.new_size_of(content)) {
            return;
        }
        const auto edited = changes.applied_to(content);
        for (const auto& boundary : boundaries_) {
            if (may_hold_delimiter(content, boundary) || may_hold_delimiter(edited, boundary)) {
                input_.refuse(content, "the part that starts here holds the boundary {}; choose another",
                              quote(boundary));
            }
        }
    }

    void read_untyped() {
        input_.require_plain_text(bytes_, "the input");
        if (starts_like_sdp(bytes_)) {
            read_sdp(bytes_);
        } else if (auto whole = read_sip(input_, bytes_)) {
            sip_ = std::move(whole->summary);
            contents_.resource_priority = whole->headers.joined("Resource-Priority");
            read_sip_body(whole->headers, whole->body);
        } else {
            refuse_untyped_multipart(input_, bytes_);
            auto rest = from_first_word(bytes_);
            const auto line = take_line(rest);
            input_.refuse(line, "{} starts neither SDP nor a SIP message; give a content type", quote(line));
        }
    }

    void read_typed(std::string_view content_type) {
        if (content_type.size() > max_header_bytes) {
            fail(error_kind::invalid_input, "the content type is longer than {} bytes", max_header_bytes);
        }
        const auto type = osip::parse_content_type(content_type);
        if (!type || kind_of(*type) == content_kind::opaque) {
            fail(
                error_kind::invalid_input,
                "content type {} is not application/sdp, multipart/* or application/vnd.3gpp.mcdata-info+xml",
                quote(content_type));
        }
        read_content(*type, bytes_, 0);
    }

    void read_sip_body(const header_block& headers, std::string_view body) {
        if (trimmed(body).empty()) {
            return;
        }
        if (headers.find(content_type_header)) {
            read_entity(headers, body, 0);
        } else if (starts_like_sdp(body)) {
            read_sdp(body);
            note_length(headers, body);
        } else {
            refuse_untyped_multipart(input_, body);
        }
    }

    // `depth` is the number of multiparts around it.
    void read_entity(const header_block& headers, std::string_view content, std::size_t depth) {
        const auto value = headers.find(content_type_header);
        if (!value) {
            return;
        }
        const auto type = osip::parse_content_type(*value);
        if (!type) {
            input_.refuse(*value, "Content-Type {} is malformed", quote(*value));
        }
        if (const auto kind = kind_of(*type); kind != content_kind::opaque) {
            headers.require_unencoded(name_of(kind));
            read_content(*type, content, depth);
            note_length(headers, content);
        }
    }

    void note_length(const header_block& headers, std::string_view content) {
        if (const auto length = headers.length()) {
            lengths_.push_back({length->digits, content});
        }
    }

    void read_content(const osip::content_type& type, std::string_view content, std::size_t depth) {
        switch (kind_of(type)) {
        case content_kind::sdp:
            read_sdp(content);
            break;
        case content_kind::mcdata_info:
            read_info(content, type.charset);
            break;
        case content_kind::multipart:
            read_multipart(content, type.boundary, depth + 1);
            break;
        case content_kind::opaque:
            break;
        }
    }

    void read_multipart(std::string_view content, std::string_view boundary, std::size_t depth) {
        if (depth > max_multipart_depth) {
            input_.refuse(content, "multiparts are nested more than {} deep", max_multipart_depth);
        }
        const auto parts = split_multipart(input_, content, boundary, part_count_);
        part_count_ += parts.size();
        boundaries_.emplace_back(boundary);
        for (const auto part : parts) {
            const header_block headers(input_, part);
            read_entity(headers, headers.content(), depth);
        }
    }

    void read_sdp(std::string_view content) {
        if (sdp_) {
            input_.refuse(content, "a second SDP part; a body can hold only one SDP");
        }
        sdp_ = read_sdp_layout(input_, content);
        editable_.push_back(content);
        contents_.has_sdp = true;
        contents_.media = describe_media(input_, *sdp_);
    }

    void read_info(std::string_view content, std::string_view charset) {
        if (info_) {
            input_.refuse(content, "a second mcdata-info part; a body can hold only one");
        }
        info_ = read_mcdata_info(input_, content, charset);
        editable_.push_back(content);
        contents_.gre_key = info_->key;
        contents_.info = info_->session;
    }

    std::string bytes_;
    source input_;
    std::optional<sip_summary> sip_;
    description contents_;
    std::optional<sdp_layout> sdp_;
    std::optional<mcdata_info> info_;
    std::vector<std::string_view> editable_;
    std::vector<std::string> boundaries_;
    // Inner before outer, because correcting one length can change the next.
    std::vector<measured_content> lengths_;
    std::size_t part_count_ = 0;
};

message::message(std::string bytes, std::string_view content_type)
    : parsed_(std::make_unique<const parsed>(std::move(bytes), content_type)) {}

message::message(message&&) noexcept = default;
message& message::operator=(message&&) noexcept = default;
message::~message() = default;

const std::optional<sip_summary>& message::sip() const {
    return parsed_->sip();
}

const description& message::contents() const {
    return parsed_->contents();
}

std::string message::rewritten(const edits& wanted, sdp_history* sent) const {
    return parsed_->rewritten(wanted, sent);
}

}  // namespace mcrelay::body
