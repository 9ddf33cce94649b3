#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "control/body/description.hpp"
#include "control/body/patches.hpp"
#include "control/body/source.hpp"

namespace mcrelay::body {

constexpr std::array<std::string_view, 4> key_path{"mcdatainfo", "mcdata-Params", "anyExt", "gre-tunnel-key"};

struct xml_element {
    std::string_view start_tag;
    // Empty, at the end of the start tag, if that closes itself.
    std::string_view end_tag;
};

// Where the GRE key of an mcdata-info document is, or would go.
struct mcdata_info {
    // The elements of key_path, as far as the document has them.
    std::vector<xml_element> path;
    std::optional<std::uint32_t> key;
    // Comments, CDATA sections and character references can split the digits.
    std::vector<std::string_view> key_digits;
    session_info session;
};

// `charset` is the parameter of the content type, and may be empty.
mcdata_info read_mcdata_info(const source& input, std::string_view text, std::string_view charset);

void rewrite_mcdata_info(const mcdata_info& info, const edits& wanted, patches& changes);

}  // namespace mcrelay::body
