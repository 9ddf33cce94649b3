#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <chrono>
#include <concepts>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include <google/protobuf/io/coded_stream.h>
#include <nmmintrin.h>

#include "common/address.hpp"
#include "common/boxed.hpp"
#include "common/error.hpp"

// Structs in protobuf's wire format. A struct's one `fields` function numbers its members for both
// writing and reading, so the two cannot drift. A field that is absent keeps its default, and one that
// is unknown is skipped, so adding one needs no migration.
namespace mcrelay::control::store {

template <typename Value>
concept number = std::integral<Value> || std::is_enum_v<Value>;

using wall_time = std::chrono::system_clock::time_point;

class writer {
public:
    explicit writer(std::string& out) : out_(out) {}

    template <number Value>
    void operator()(unsigned field, Value value) {
        append_number(field << 3U);
        append_number(static_cast<std::uint64_t>(value));
    }

    void operator()(unsigned field, const std::string& text) {
        append_number(field << 3U | 2U);
        append_number(text.size());
        out_ += text;
    }

    void operator()(unsigned field, const ip_address& address) { (*this)(field, address.to_bytes()); }
    void operator()(unsigned field, wall_time time) {
        (*this)(field, duration_cast<std::chrono::microseconds>(time.time_since_epoch()).count());
    }

    template <typename Value>
    void operator()(unsigned field, const std::optional<Value>& value) {
        if (value) {
            (*this)(field, *value);
        }
    }

    template <typename Value>
    void operator()(unsigned field, const boxed<Value>& value) {
        if (value) {
            (*this)(field, *value);
        }
    }

    template <typename Value>
    void operator()(unsigned field, const std::vector<Value>& values) {
        for (const auto& value : values) {
            (*this)(field, value);
        }
    }

    template <typename Value>
    void operator()(unsigned field, const std::array<Value, 2>& values) {
        (*this)(field, values[0]);
        (*this)(field, values[1]);
    }

    template <typename Struct>
        requires std::is_class_v<Struct>
    void operator()(unsigned field, const Struct& value) {
        append_number(field << 3U | 2U);
        out_ += '\0';
        const auto start = out_.size();
        fields(*this, const_cast<Struct&>(value));
        std::array<std::uint8_t, 10> size{};
        const auto* end = encode(out_.size() - start, size.data());
        if (end == size.data() + 1) {
            out_[start - 1] = static_cast<char>(size[0]);
            return;
        }
        out_.replace(start - 1, 1, reinterpret_cast<const char*>(size.data()),
                     static_cast<std::size_t>(end - size.data()));
    }

private:
    static std::uint8_t* encode(std::uint64_t value, std::uint8_t* bytes) {
        return google::protobuf::io::CodedOutputStream::WriteVarint64ToArray(value, bytes);
    }

    void append_number(std::uint64_t value) {
        if (value < 0x80) {
            out_ += static_cast<char>(value);
            return;
        }
        std::array<std::uint8_t, 10> bytes{};
        out_.append(bytes.data(), encode(value, bytes.data()));
    }

    std::string& out_;
};

// Throws error_kind::invalid_input for bytes that no writer made.
class reader {
public:
    explicit reader(std::string_view bytes) {
        google::protobuf::io::CodedInputStream input(reinterpret_cast<const std::uint8_t*>(bytes.data()),
                                                     static_cast<int>(bytes.size()));
        while (static_cast<std::size_t>(input.CurrentPosition()) < bytes.size()) {
            const auto tag = input.ReadTag();
            entry found{.field = tag >> 3U};
            require(found.field != 0 && (tag & 5U) == 0 && input.ReadVarint64(&found.value));
            if ((tag & 2U) != 0) {
                found.bytes = bytes.substr(static_cast<std::size_t>(input.CurrentPosition()), found.value);
                require(found.bytes.size() == found.value && input.Skip(static_cast<int>(found.value)));
            }
            entries_.push_back(found);
        }
    }

    template <typename Value>
    void operator()(unsigned field, Value& value) const {
        std::size_t count = 0;
        for (const auto& each : entries_) {
            if (each.field == field) {
                take(each, count++, value);
            }
        }
    }

    static void require(bool holds) {
        if (!holds) {
            fail(error_kind::invalid_input, "a record is damaged");
        }
    }

private:
    struct entry {
        unsigned field = 0;
        std::uint64_t value = 0;
        std::string_view bytes;
    };

    template <typename Value>
    static Value made_from(const entry& found) {
        Value value{};
        take(found, 0, value);
        return value;
    }

    // An enum that indexes a table names its last value with `last_of`.
    template <number Value>
    static void take(const entry& found, std::size_t /*index*/, Value& value) {
        if constexpr (std::is_enum_v<Value>) {
            require(found.value <=
                    static_cast<std::uint64_t>(last_of(Value{}, static_cast<reader*>(nullptr))));
        }
        value = static_cast<Value>(found.value);
        require(static_cast<std::uint64_t>(value) == found.value);
    }

    static void take(const entry& found, std::size_t /*index*/, std::string& text) { text = found.bytes; }

    static void take(const entry& found, std::size_t /*index*/, ip_address& address) {
        const auto parsed = ip_address::from_bytes(found.bytes);
        require(parsed.has_value());
        address = *parsed;
    }

    static void take(const entry& found, std::size_t /*index*/, wall_time& time) {
        constexpr auto furthest = duration_cast<std::chrono::microseconds>(wall_time::duration::max());
        const std::chrono::microseconds since_1970(found.value);
        require(since_1970 >= -furthest && since_1970 <= furthest);
        time = wall_time(since_1970);
    }

    template <typename Value>
    static void take(const entry& found, std::size_t /*index*/, std::optional<Value>& value) {
        value = made_from<Value>(found);
    }

    template <typename Value>
    static void take(const entry& found, std::size_t /*index*/, boxed<Value>& value) {
        value = made_from<Value>(found);
    }

    template <typename Value>
    static void take(const entry& found, std::size_t /*index*/, std::vector<Value>& values) {
        values.push_back(made_from<Value>(found));
    }

    template <typename Value>
    static void take(const entry& found, std::size_t index, std::array<Value, 2>& values) {
        require(index < values.size());
        values[index] = made_from<Value>(found);
    }

    template <typename Struct>
        requires std::is_class_v<Struct>
    static void take(const entry& found, std::size_t /*index*/, Struct& value) {
        reader inner(found.bytes);
        fields(inner, value);
    }

    std::vector<entry> entries_;
};

// SQLite does not notice a changed byte, and a session's numbers index tables. So a record's last field,
// number 15, is a CRC-32C of the others.
inline std::string seal_of(std::string_view bytes) {
    std::uint64_t sum = UINT32_MAX;
    for (std::uint64_t word = 0; bytes.size() >= sizeof(word); bytes.remove_prefix(sizeof(word))) {
        std::memcpy(&word, bytes.data(), sizeof(word));
        sum = _mm_crc32_u64(sum, word);
    }
    for (const char byte : bytes) {
        sum = _mm_crc32_u8(static_cast<std::uint32_t>(sum), static_cast<std::uint8_t>(byte));
    }
    const auto digits = std::bit_cast<std::array<char, 4>>(~static_cast<std::uint32_t>(sum));
    constexpr char tag = 15 << 3 | 5;
    return {tag, digits[0], digits[1], digits[2], digits[3]};
}

inline std::string sealed(std::string bytes) {
    bytes += seal_of(bytes);
    return bytes;
}

inline std::string_view unsealed(std::string_view record) {
    constexpr std::size_t seal_size = 5;
    const auto bytes = record.substr(0, record.size() - std::min(record.size(), seal_size));
    reader::require(record.substr(bytes.size()) == seal_of(bytes));
    return bytes;
}

}  // namespace mcrelay::control::store
