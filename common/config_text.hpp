#pragma once

#include <string>
#include <string_view>

namespace mcrelay {

// Stops just past the largest size allowed, so an endless file is refused like a large one.
std::string read_config_bytes(const std::string& path);

// UTF-8 with LF line endings and no byte-order mark, however an editor saved the file.
std::string decode_config_text(std::string_view bytes, const std::string& file_name);

}  // namespace mcrelay
