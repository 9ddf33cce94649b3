#include "common/config_text.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <memory>

#include <iconv.h>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t largest_file = 1U << 20U;

struct encoding {
    const char* name;
    std::string_view mark;
};

// The mark of UTF-32LE begins with that of UTF-16LE, so it comes first.
constexpr auto marked_encodings = std::to_array<encoding>({{"UTF-8", "\xef\xbb\xbf"},
                                                           {"UTF-32LE", "\xff\xfe\0\0"sv},
                                                           {"UTF-32BE", "\0\0\xfe\xff"sv},
                                                           {"UTF-16LE", "\xff\xfe"},
                                                           {"UTF-16BE", "\xfe\xff"}});

encoding detect_encoding(std::string_view bytes) {
    for (const auto& candidate : marked_encodings) {
        if (bytes.starts_with(candidate.mark)) {
            return candidate;
        }
    }
    // TOML starts with an ASCII character, which UTF-16 pads with a zero byte.
    if (bytes.size() >= 2 && (bytes[0] == '\0') != (bytes[1] == '\0')) {
        return {bytes[0] == '\0' ? "UTF-16BE" : "UTF-16LE", ""};
    }
    return {"UTF-8", ""};
}

std::string with_line_feeds(std::string_view text) {
    std::string result;
    char previous = '\0';
    for (const char letter : text) {
        if (letter != '\n' || previous != '\r') {
            result += letter == '\r' ? '\n' : letter;
        }
        previous = letter;
    }
    return result;
}

}  // namespace

std::string read_config_bytes(const std::string& path) {
    const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(std::fopen(path.c_str(), "rbe"), std::fclose);
    std::string bytes;
    if (file) {
        bytes.resize(largest_file + 1);
        bytes.resize(std::fread(bytes.data(), 1, bytes.size(), file.get()));
    }
    if (!file || std::ferror(file.get()) != 0) {
        const std::string reason = std::strerror(errno);
        fail(error_kind::invalid_input, "{}: cannot read the configuration: {}", printable(path), reason);
    }
    return bytes;
}

std::string decode_config_text(std::string_view bytes, const std::string& file_name) {
    if (bytes.size() > largest_file) {
        fail(error_kind::invalid_input, "{}: a configuration file is at most 1 MiB", printable(file_name));
    }
    const auto source = detect_encoding(bytes);
    iconv_t converter = iconv_open("UTF-8", source.name);
    if (reinterpret_cast<std::intptr_t>(converter) == -1) {
        fail(error_kind::invalid_input, "{}: this system cannot read {}; save the file as UTF-8",
             printable(file_name), source.name);
    }
    const std::unique_ptr<void, int (*)(iconv_t)> closer(converter, iconv_close);

    std::string input(bytes.substr(source.mark.size()));
    std::string output(input.size() * 2, '\0');
    char* next_input = input.data();
    char* next_output = output.data();
    auto input_left = input.size();
    auto output_left = output.size();
    iconv(converter, &next_input, &input_left, &next_output, &output_left);
    output.resize(output.size() - output_left);

    auto text = with_line_feeds(output);
    if (input_left != 0) {
        fail(error_kind::invalid_input, "{}:{}: this line is not valid {}; save the file as UTF-8",
             printable(file_name), std::ranges::count(text, '\n') + 1, source.name);
    }
    return text;
}

}  // namespace mcrelay
