#include "control/cli/json.hpp"

#include <algorithm>
#include <map>

#include <absl/strings/ascii.h>
#include <absl/strings/escaping.h>
#include <google/protobuf/util/time_util.h>
#include <nlohmann/json.hpp>

namespace mcrelay::cli {
namespace {

using google::protobuf::FieldDescriptor;
using google::protobuf::Message;
using json = nlohmann::ordered_json;

json convert(const Message& message);

// The index matters only in a repeated field.
json convert_value(const Message& message, const FieldDescriptor* field, int index = 0) {
    using google::protobuf::Reflection;
    const auto read = [&](auto single, auto repeated) -> decltype(auto) {
        const auto* reflection = message.GetReflection();
        return field->is_repeated() ? (reflection->*repeated)(message, field, index)
                                    : (reflection->*single)(message, field);
    };
    switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_INT32:
        return read(&Reflection::GetInt32, &Reflection::GetRepeatedInt32);
    case FieldDescriptor::CPPTYPE_INT64:
        return read(&Reflection::GetInt64, &Reflection::GetRepeatedInt64);
    case FieldDescriptor::CPPTYPE_UINT32:
        return read(&Reflection::GetUInt32, &Reflection::GetRepeatedUInt32);
    case FieldDescriptor::CPPTYPE_UINT64:
        return read(&Reflection::GetUInt64, &Reflection::GetRepeatedUInt64);
    case FieldDescriptor::CPPTYPE_FLOAT:
        return read(&Reflection::GetFloat, &Reflection::GetRepeatedFloat);
    case FieldDescriptor::CPPTYPE_DOUBLE:
        return read(&Reflection::GetDouble, &Reflection::GetRepeatedDouble);
    case FieldDescriptor::CPPTYPE_BOOL:
        return read(&Reflection::GetBool, &Reflection::GetRepeatedBool);
    case FieldDescriptor::CPPTYPE_STRING:
        return read(&Reflection::GetString, &Reflection::GetRepeatedString);
    case FieldDescriptor::CPPTYPE_ENUM:
        return word_for(*field->enum_type(),
                        read(&Reflection::GetEnumValue, &Reflection::GetRepeatedEnumValue));
    case FieldDescriptor::CPPTYPE_MESSAGE:
        return convert(field->is_repeated()
                           ? message.GetReflection()->GetRepeatedMessage(message, field, index)
                           : message.GetReflection()->GetMessage(message, field));
    }
    return nullptr;
}

json convert_repeated(const Message& message, const FieldDescriptor* field) {
    auto elements = json::array();
    for (int index = 0; index < message.GetReflection()->FieldSize(message, field); ++index) {
        elements.push_back(convert_value(message, field, index));
    }
    if (!field->is_map()) {
        return elements;
    }
    // A protobuf map comes in a different order each time.
    std::map<std::string, json> sorted;
    for (const auto& entry : elements) {
        const auto& key = entry.at("key");
        sorted[key.is_string() ? key.get<std::string>() : key.dump()] = entry.at("value");
    }
    return sorted;
}

json convert(const Message& message) {
    if (const auto* time = dynamic_cast<const google::protobuf::Timestamp*>(&message)) {
        return google::protobuf::util::TimeUtil::ToString(*time);
    }
    auto object = json::object();
    const auto* type = message.GetDescriptor();
    for (int index = 0; index < type->field_count(); ++index) {
        const auto* field = type->field(index);
        if (field->has_presence() && !message.GetReflection()->HasField(message, field)) {
            continue;
        }
        auto value = field->is_repeated() ? convert_repeated(message, field) : convert_value(message, field);
        if (value.is_string() && field->type() == FieldDescriptor::TYPE_BYTES &&
            !is_utf8(value.get<std::string>())) {
            object[field->name() + "_base64"] = absl::Base64Escape(value.get<std::string>());
        } else {
            object[field->name()] = std::move(value);
        }
    }
    return object;
}

}  // namespace

std::string to_json(const Message& message, json_layout layout) {
    return convert(message).dump(layout == json_layout::indented ? 2 : -1, ' ', /*ensure_ascii=*/true);
}

bool is_utf8(const std::string& bytes) {
    try {
        return !json(bytes).dump().empty();
    } catch (const json::type_error&) {
        return false;
    }
}

std::string word_for(const google::protobuf::EnumDescriptor& type, int number) {
    const auto* value = type.FindValueByNumber(number);
    if (value == nullptr) {
        return std::to_string(number);
    }
    // Every enum starts with PREFIX_UNSPECIFIED.
    const auto prefix_length = type.value(0)->name().rfind('_') + 1;
    auto word = absl::AsciiStrToLower(value->name().substr(prefix_length));
    std::ranges::replace(word, '_', '-');
    return word;
}

}  // namespace mcrelay::cli
