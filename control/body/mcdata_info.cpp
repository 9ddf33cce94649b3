#include "control/body/mcdata_info.hpp"

#include <algorithm>
#include <exception>
#include <memory>
#include <new>
#include <string>
#include <utility>

#include <expat.h>

#include "common/text.hpp"
#include "control/body/bounds.hpp"

namespace mcrelay::body {
namespace {

constexpr std::string_view mcdata_namespace = "urn:3gpp:ns:mcdataInfo:1.0";

// Prefixes are resolved here and only along key_path. expat's namespace mode copies the URI for every
// attribute, which lets 64 KiB of input take over 100 MB.
class info_reader {
public:
    info_reader(const source& input, std::string_view text, const char* encoding)
        : input_(input), text_(text), parser_(XML_ParserCreate(encoding), XML_ParserFree) {
        if (!parser_) {
            throw std::bad_alloc();
        }
        XML_SetUserData(parser_.get(), this);
        XML_SetElementHandler(parser_.get(), handler<&info_reader::open>, handler<&info_reader::close>);
        XML_SetCharacterDataHandler(parser_.get(), handler<&info_reader::add_text>);
        XML_SetXmlDeclHandler(parser_.get(), handler<&info_reader::note_declaration>);
        XML_SetStartDoctypeDeclHandler(parser_.get(), handler<&info_reader::refuse_doctype>);
    }

    mcdata_info read() && {
        const auto status = XML_Parse(parser_.get(), text_.data(), static_cast<int>(text_.size()), XML_TRUE);
        if (failure_) {
            std::rethrow_exception(failure_);
        }
        if (status != XML_STATUS_OK) {
            refuse_syntax();
        }
        return std::move(info_);
    }

private:
    struct binding {
        // "xmlns" or "xmlns:prefix".
        std::string attribute;
        bool is_mcdata;
        std::size_t depth;
    };

    // An exception must not unwind through expat's C frames.
    template <auto Member, typename... Arguments>
    static void handler(void* user_data, Arguments... arguments) {
        auto& self = *static_cast<info_reader*>(user_data);
        if (self.failure_) {
            return;
        }
        try {
            (self.*Member)(arguments...);
        } catch (...) {
            self.failure_ = std::current_exception();
            XML_StopParser(self.parser_.get(), XML_FALSE);
        }
    }

    // The bytes that expat is reporting.
    [[nodiscard]] std::string_view here() const {
        const auto offset = std::max<XML_Index>(XML_GetCurrentByteIndex(parser_.get()), 0);
        return text_.substr(static_cast<std::size_t>(offset),
                            static_cast<std::size_t>(XML_GetCurrentByteCount(parser_.get())));
    }

    [[nodiscard]] bool inside_key() const { return matched_ == key_path.size(); }

    void open(const char* name, const char** attributes) {
        if (++depth_ > max_xml_depth) {
            input_.refuse(here(), "mcdata-info is nested more than {} deep", max_xml_depth);
        }
        if (static_cast<std::size_t>(XML_GetSpecifiedAttributeCount(parser_.get())) / 2 >
            max_xml_attributes) {
            input_.refuse(here(), "an XML element has more than {} attributes", max_xml_attributes);
        }
        if (inside_key()) {
            input_.refuse(here(), "gre-tunnel-key holds the element {} instead of a number", quote(name));
        }
        if (depth_ != matched_ + 1) {
            return;
        }
        bind_prefixes(attributes);
        if (!is_next_on_path(name)) {
            begin_parameter(name);
            return;
        }
        ++matched_;
        if (inside_key() && info_.key) {
            input_.refuse(here(), "a second gre-tunnel-key");
        }
        if (info_.path.size() < matched_) {
            info_.path.push_back({.start_tag = here()});
        }
    }

    // One of the parameters, or of their anyExt. Its text may be inside an mcdataBoolean.
    void begin_parameter(std::string_view name) {
        parameter_ = matched_ >= 2 ? name.substr(name.find(':') + 1) : "";
        parameter_text_.clear();
    }

    void end_parameter() {
        const auto text = trimmed(parameter_text_);
        const auto says = [&](std::string_view digit, std::string_view word) {
            return text == digit || equals_ignoring_case(text, word);
        };
        const auto truth = says("1", "true")    ? std::optional(true)
                           : says("0", "false") ? std::optional(false)
                                                : std::nullopt;
        // Encrypted content is in base64.
        const bool is_uri = text.find_first_of(":@") != std::string_view::npos;
        auto& session = info_.session;
        if (parameter_ == "pre-established-session-ind") {
            session.is_pre_established = truth;
        } else if (parameter_ == "emergency-ind") {
            session.is_emergency = truth;
        } else if (parameter_ == "imminentperil-ind") {
            session.is_imminent_peril = truth;
        } else if (parameter_ == "request-type") {
            session.request_type = text;
        } else if (parameter_ == "mcdata-calling-user-id" && is_uri) {
            session.calling_user = text;
        } else if (parameter_ == "mcdata-request-uri" && is_uri) {
            session.called_user = text;
        }
        parameter_.clear();
    }

    void close(const char* /*name*/) {
        if (!parameter_.empty() && depth_ == matched_ + 1) {
            end_parameter();
        }
        if (depth_ == matched_) {
            // Of repeated elements, the first is the one recorded.
            if (auto& element = info_.path[matched_ - 1]; element.end_tag.data() == nullptr) {
                element.end_tag = element.start_tag.ends_with("/>") ? end_of(element.start_tag) : here();
            }
            if (inside_key()) {
                read_key();
            }
            --matched_;
        }
        while (!bindings_.empty() && bindings_.back().depth == depth_) {
            bindings_.pop_back();
        }
        --depth_;
    }

    void bind_prefixes(const char** attributes) {
        for (; attributes[0] != nullptr; attributes += 2) {
            const std::string_view name = attributes[0];
            const std::string_view uri = attributes[1];
            if (name.starts_with("xmlns")) {
                const bool is_mcdata = uri.empty() || equals_ignoring_case(uri, mcdata_namespace);
                bindings_.push_back({std::string(name), is_mcdata, depth_});
            }
        }
    }

    [[nodiscard]] bool is_next_on_path(std::string_view name) const {
        const auto colon = name.find(':');
        const bool prefixed = colon != std::string_view::npos;
        const auto local_name = prefixed ? name.substr(colon + 1) : name;
        const bool is_root_variant = matched_ == 0 && local_name == "mcdataInfo";
        if (local_name != key_path[matched_] && !is_root_variant) {
            return false;
        }
        const auto attribute = prefixed ? "xmlns:" + std::string(name.substr(0, colon)) : "xmlns";
        const auto found =
            std::ranges::find(bindings_.rbegin(), bindings_.rend(), attribute, &binding::attribute);
        if (found == bindings_.rend() && prefixed) {
            input_.refuse(here(), "the namespace prefix of {} is not declared", quote(name));
        }
        return found == bindings_.rend() || found->is_mcdata;
    }

    void add_text(const char* characters, int length) {
        const std::string_view decoded(characters, static_cast<std::size_t>(length));
        if (!parameter_.empty()) {
            parameter_text_ += decoded;
        }
        if (!inside_key()) {
            return;
        }
        key_text_ += decoded;
        if (!trimmed(decoded).empty()) {
            info_.key_digits.push_back(trimmed(here()));
        }
    }

    void read_key() {
        const auto text = trimmed(key_text_);
        info_.key = parse_decimal<std::uint32_t>(text.substr(text.starts_with('+') ? 1 : 0));
        if (!info_.key) {
            input_.refuse(info_.key_digits.empty() ? info_.path.back().start_tag : info_.key_digits.front(),
                          "gre-tunnel-key {} is not a number from 0 to 4294967295", quote(text));
        }
    }

    void note_declaration(const char* /*version*/, const char* encoding, int /*standalone*/) {
        if (encoding != nullptr) {
            declared_encoding_ = encoding;
        }
    }

    void refuse_doctype(const char* /*name*/, const char* /*system*/, const char* /*id*/, int /*subset*/) {
        input_.refuse(here(), "mcdata-info must not have a DOCTYPE or define entities");
    }

    [[noreturn]] void refuse_syntax() const {
        const auto code = XML_GetErrorCode(parser_.get());
        const auto place = spanning(here(), text_);
        if (code == XML_ERROR_UNKNOWN_ENCODING || code == XML_ERROR_INCORRECT_ENCODING) {
            input_.refuse(place, "mcdata-info declares the encoding {}; send it as UTF-8",
                          quote(declared_encoding_));
        }
        if (!place.empty() && static_cast<unsigned char>(place.front()) >= 0x80) {
            input_.refuse(place, "mcdata-info is not well-formed {} at {}; if it is ISO-8859-1, declare that",
                          printable(declared_encoding_), quote(place));
        }
        input_.refuse(place, "mcdata-info is malformed: {}", XML_ErrorString(code));
    }

    source input_;
    std::string_view text_;
    std::unique_ptr<XML_ParserStruct, decltype(&XML_ParserFree)> parser_;
    std::exception_ptr failure_;
    std::string declared_encoding_ = "UTF-8";
    std::vector<binding> bindings_;
    std::size_t depth_ = 0;
    // How many of the open elements, from the root down, follow key_path.
    std::size_t matched_ = 0;
    std::string key_text_;
    std::string parameter_;
    std::string parameter_text_;
    mcdata_info info_;
};

}  // namespace

mcdata_info read_mcdata_info(const source& input, std::string_view text, std::string_view charset) {
    constexpr const char* latin1 = "ISO-8859-1";
    input.require_plain_text(text, "mcdata-info");
    // XML allows nothing before its declaration, but a spare blank line after the part's headers is common.
    return info_reader(input, from_first_word(text), equals_ignoring_case(charset, latin1) ? latin1 : nullptr)
        .read();
}

}  // namespace mcrelay::body
