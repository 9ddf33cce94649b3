#include "control/ng/bencode.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control::ng::bencode {
namespace {

constexpr std::size_t most_digits = 20;
constexpr std::size_t usual_entries = 12;

class reader {
public:
    explicit reader(std::string_view bytes) : bytes_(bytes) {}

    value read_all() {
        if (bytes_.size() > most_bytes) {
            fail(error_kind::invalid_input, "the request is longer than {} bytes", most_bytes);
        }
        auto whole = read_value(1);
        if (!trimmed(bytes_.substr(position_)).empty()) {
            refuse("more follows the end");
        }
        return whole;
    }

    [[nodiscard]] bool ran_out() const { return ran_out_; }

private:
    [[noreturn]] void refuse(std::string_view cause) const {
        fail(error_kind::invalid_input, "bencode at byte {}: {}", position_, cause);
    }

    void require(std::size_t count) {
        if (count > bytes_.size() - position_) {
            ran_out_ = true;
            refuse("the request is cut short");
        }
    }

    char peek() {
        require(1);
        return bytes_[position_];
    }

    bool take(char wanted) {
        const bool is_there = peek() == wanted;
        position_ += is_there ? 1 : 0;
        return is_there;
    }

    std::string_view read_digits(char terminator, std::string_view expected) {
        const auto start = position_;
        while (peek() >= '0' && peek() <= '9' && position_ - start < most_digits) {
            ++position_;
        }
        const auto digits = bytes_.substr(start, position_ - start);
        if (digits.empty() || !take(terminator)) {
            refuse(fmt::format("expected {}", expected));
        }
        return digits;
    }

    std::string_view read_string(std::string_view expected) {
        const auto length = parse_decimal<std::size_t>(read_digits(':', expected));
        if (!length || *length > most_bytes) {
            refuse(fmt::format("a string is longer than {} bytes", most_bytes));
        }
        require(*length);
        return bytes_.substr(std::exchange(position_, position_ + *length), *length);
    }

    std::string_view read_integer() {
        const auto start = position_;
        take('-');
        read_digits('e', "an integer");
        return bytes_.substr(start, position_ - 1 - start);
    }

    value read_container(kind type, std::size_t level) {
        if (level > most_levels) {
            refuse(fmt::format("nested more than {} deep", most_levels));
        }
        value container{.type = type};
        container.items.reserve(level == 1 ? usual_entries : 0);
        while (!take('e')) {
            const auto key = type == kind::dictionary ? read_string("a key") : std::string_view();
            container.items.push_back(read_value(level + 1));
            container.items.back().key = key;
        }
        return container;
    }

    value read_value(std::size_t level) {
        if (++values_ > most_values) {
            refuse(fmt::format("more than {} values", most_values));
        }
        if (take('d')) {
            return read_container(kind::dictionary, level);
        }
        if (take('l')) {
            return read_container(kind::list, level);
        }
        if (take('i')) {
            return {.type = kind::integer, .text = read_integer()};
        }
        return {.text = read_string("a value")};
    }

    std::string_view bytes_;
    std::size_t position_ = 0;
    std::size_t values_ = 0;
    bool ran_out_ = false;
};

void append_string(std::string& bytes, std::string_view text) {
    bytes.append(std::to_string(text.size())).append(1, ':').append(text);
}

}  // namespace

const value* value::find(std::string_view name) const {
    const auto found = std::ranges::find(items, name, &value::key);
    return found == items.end() ? nullptr : &*found;
}

value parse(std::string_view bytes) {
    return reader(bytes).read_all();
}

bool is_unfinished(std::string_view bytes) {
    reader attempt(bytes);
    try {
        attempt.read_all();
        return false;
    } catch (const error&) {
        return attempt.ran_out();
    }
}

dictionary& dictionary::insert(std::string_view key, std::string encoded_value) {
    const auto place = std::ranges::lower_bound(entries_, key, {}, &decltype(entries_)::value_type::first);
    entries_.emplace(place, key, std::move(encoded_value));
    return *this;
}

dictionary& dictionary::add(std::string_view key, std::string_view text) {
    std::string bytes;
    append_string(bytes, text);
    return insert(key, std::move(bytes));
}

dictionary& dictionary::add(std::string_view key, std::uint64_t number) {
    return insert(key, fmt::format("i{}e", number));
}

dictionary& dictionary::add(std::string_view key, const dictionary& inner) {
    return insert(key, inner.encoded());
}

std::string dictionary::encoded() const {
    std::string bytes = "d";
    for (const auto& [key, encoded_value] : entries_) {
        append_string(bytes, key);
        bytes += encoded_value;
    }
    bytes += 'e';
    return bytes;
}

}  // namespace mcrelay::control::ng::bencode
