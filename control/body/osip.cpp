#include "control/body/osip.hpp"

#include <memory>
#include <mutex>
#include <new>

#include <osipparser2/osip_message.h>
#include <osipparser2/osip_port.h>
#include <osipparser2/sdp_message.h>

#include "common/text.hpp"
#include "control/body/source.hpp"

namespace mcrelay::body::osip {
namespace {

// Left alone, osip prints its complaints to standard output.
void silence_tracing() {
    static std::once_flag once;
    std::call_once(once, [] {
        osip_trace_initialize_func(TRACE_LEVEL0,
                                   [](const char*, int, osip_trace_level_t, const char*, va_list) {});
    });
}

template <typename Object>
using handle = std::unique_ptr<Object, void (*)(Object*)>;

template <typename Object>
handle<Object> create(int (*initialise)(Object**), void (*release)(Object*)) {
    silence_tracing();
    Object* object = nullptr;
    if (initialise(&object) != OSIP_SUCCESS) {
        throw std::bad_alloc();
    }
    return {object, release};
}

template <typename Element, typename Visitor>
void for_each(const osip_list_t& list, const Visitor& visit) {
    osip_list_iterator_t position;
    for (void* element = osip_list_get_first(&list, &position); element != nullptr;
         element = osip_list_get_next(&position)) {
        visit(*static_cast<const Element*>(element));
    }
}

std::string text_of(const char* text) {
    return text == nullptr ? "" : text;
}

// Empty for a NUL, after which osip would miss the rest.
std::optional<std::string> normalised_header(std::string_view value) {
    if (value.find('\0') != std::string_view::npos) {
        return std::nullopt;
    }
    std::string unfolded;
    while (!value.empty()) {
        unfolded.append(trimmed(take_line(value))).push_back(' ');
    }
    unfolded.resize(unfolded.find_last_not_of("; ") + 1);
    return unfolded;
}

std::string parameter(const osip_list_t& parameters, std::string_view name) {
    std::optional<std::string> value;
    for_each<osip_generic_param_t>(parameters, [&](const auto& entry) {
        if (!value && equals_ignoring_case(text_of(entry.gname), name)) {
            value = text_of(entry.gvalue);
        }
    });
    return value.value_or("");
}

std::string unquoted(std::string text) {
    if (text.size() >= 2 && text.starts_with('"') && text.ends_with('"')) {
        osip_dequote(text.data());
        text.resize(text.find('\0'));
    }
    return text;
}

section section_with(const sdp_connection_t* first_connection, const osip_list_t& attributes) {
    section result;
    if (first_connection != nullptr) {
        result.first_connection = {text_of(first_connection->c_nettype),
                                   text_of(first_connection->c_addrtype), text_of(first_connection->c_addr)};
    }
    for_each<sdp_attribute_t>(attributes, [&](const auto& entry) {
        result.attributes.push_back({text_of(entry.a_att_field), text_of(entry.a_att_value)});
    });
    return result;
}

section section_of(const sdp_media_t& media) {
    auto result = section_with(static_cast<const sdp_connection_t*>(osip_list_get(&media.c_connections, 0)),
                               media.a_attributes);
    result.media = text_of(media.m_media);
    result.port = text_of(media.m_port);
    result.protocol = text_of(media.m_proto);
    result.first_format = text_of(static_cast<const char*>(osip_list_get(&media.m_payloads, 0)));
    return result;
}

}  // namespace

std::optional<content_type> parse_content_type(std::string_view header_value) {
    const auto text = normalised_header(header_value);
    const auto header = create(osip_content_type_init, osip_content_type_free);
    if (!text || osip_content_type_parse(header.get(), text->c_str()) != OSIP_SUCCESS) {
        return std::nullopt;
    }
    return content_type{
        .type = text_of(header->type),
        .subtype = text_of(header->subtype),
        .boundary = unquoted(parameter(header->gen_params, "boundary")),
        .charset = unquoted(parameter(header->gen_params, "charset")),
    };
}

std::optional<party> parse_party(std::string_view header_value) {
    const auto text = normalised_header(header_value);
    const auto header = create(osip_from_init, osip_from_free);
    if (!text || text->empty() || osip_from_parse(header.get(), text->c_str()) != OSIP_SUCCESS) {
        return std::nullopt;
    }
    party result{.tag = parameter(header->gen_params, "tag")};
    if (char* uri = nullptr; osip_uri_to_str(header->url, &uri) == OSIP_SUCCESS) {
        const handle<char> owned(uri, [](char* bytes) { osip_free(bytes); });
        result.uri = uri;
    }
    return result;
}

std::optional<sdp> parse_sdp(const std::string& normalised) {
    const auto parsed = create(sdp_message_init, sdp_message_free);
    if (sdp_message_parse(parsed.get(), normalised.c_str()) != OSIP_SUCCESS) {
        return std::nullopt;
    }
    sdp result{.session = section_with(parsed->c_connection, parsed->a_attributes)};
    for_each<sdp_media_t>(parsed->m_medias,
                          [&](const auto& media) { result.media.push_back(section_of(media)); });
    return result;
}

}  // namespace mcrelay::body::osip
