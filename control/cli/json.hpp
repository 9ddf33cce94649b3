#pragma once

#include <cstdint>
#include <string>

#include <google/protobuf/generated_enum_reflection.h>
#include <google/protobuf/message.h>

namespace mcrelay::cli {

enum class json_layout : std::uint8_t { one_line, indented };

// Unlike protobuf's own mapping, this keeps 64-bit numbers as numbers and enums as the options spell them.
// The result is ASCII, so it cannot drive a terminal.
std::string to_json(const google::protobuf::Message& message, json_layout layout);

// Whether the bytes can be a JSON or protobuf string.
bool is_utf8(const std::string& bytes);

// "imminent-peril" for PRIORITY_IMMINENT_PERIL. A value from a newer daemon gives its number.
std::string word_for(const google::protobuf::EnumDescriptor& type, int number);

template <typename Enum>
std::string word_for(Enum value) {
    return word_for(*google::protobuf::GetEnumDescriptor<Enum>(), value);
}

}  // namespace mcrelay::cli
