#include "common/units.hpp"

#include <algorithm>
#include <array>
#include <ranges>
#include <span>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay {
namespace {

struct unit {
    std::string_view name;
    std::uint64_t size;
};

constexpr std::uint64_t second = 1000;
constexpr std::uint64_t minute = 60 * second;
constexpr std::uint64_t hour = 60 * minute;
constexpr std::uint64_t day = 24 * hour;

constexpr auto decimal_prefixes = std::to_array<unit>({{"", 1},
                                                       {"k", 1'000},
                                                       {"M", 1'000'000},
                                                       {"G", 1'000'000'000},
                                                       {"T", 1'000'000'000'000},
                                                       {"P", 1'000'000'000'000'000}});
constexpr auto binary_prefixes = std::to_array<unit>(
    {{"Ki", 1ULL << 10}, {"Mi", 1ULL << 20}, {"Gi", 1ULL << 30}, {"Ti", 1ULL << 40}, {"Pi", 1ULL << 50}});
constexpr auto time_units =
    std::to_array<unit>({{"d", day}, {"h", hour}, {"m", minute}, {"min", minute}, {"s", second}, {"ms", 1}});
constexpr auto iso_date_units = std::to_array<unit>({{"W", 7 * day}, {"D", day}});
constexpr auto iso_time_units = std::to_array<unit>({{"H", hour}, {"M", minute}, {"S", second}});

struct measure {
    std::string_view name;
    std::string_view forms;
    std::string_view smallest_step;
    std::uint64_t largest;
    std::string (*format)(std::uint64_t);
};

constexpr measure volume{"volume", "bytes (1000), a unit (10MB, 1.5GiB) or unlimited", "bytes",
                         largest_volume, format_bytes};
constexpr measure rate{"rate", "bits a second (64000), a unit (64kbit/s, 10Mbps) or unlimited",
                       "bits a second", largest_rate, format_bit_rate};
constexpr measure duration{
    "time",
    "seconds (90), units (250ms, 5m, 1h30m, 2d), ISO 8601 without years or months (PT5M) or unlimited",
    "milliseconds", longest_time_ms, format_time_ms};

// One number and the unit after it.
struct term {
    std::string_view whole;
    std::string_view fraction;
    std::string_view unit_name;
};

// Adds up the terms of one text, and words the errors about it.
class quantity {
public:
    quantity(std::string_view text, const measure& kind) : text_(text), kind_(kind) {}

    [[noreturn]] void reject() const {
        fail(error_kind::invalid_input, "{} is not a {}; write {}", quote(text_), kind_.name, kind_.forms);
    }

    term take_term(std::string_view& rest) const {
        constexpr std::string_view digits = "0123456789";
        term next{.whole = take(rest, rest.find_first_not_of(digits))};
        const bool has_point = rest.starts_with('.');
        if (has_point) {
            rest.remove_prefix(1);
            next.fraction = take(rest, rest.find_first_not_of(digits));
        }
        if (next.whole.empty() || (has_point && next.fraction.empty())) {
            reject();
        }
        next.unit_name = trimmed(take(rest, rest.find_first_of(digits)));
        return next;
    }

    void add(const term& number, std::uint64_t unit_size) {
        // Long multiplication from the last digit: the product is whole only if every step is.
        std::uint64_t carry = 0;
        for (const char digit : std::views::reverse(number.fraction)) {
            carry += static_cast<std::uint64_t>(digit - '0') * unit_size;
            if (carry % 10 != 0) {
                fail(error_kind::invalid_input, "{} is not a whole number of {}", quote(text_),
                     kind_.smallest_step);
            }
            carry /= 10;
        }
        const auto whole = parse_decimal<std::uint64_t>(number.whole);
        if (!whole || *whole > kind_.largest / unit_size ||
            total_ + *whole * unit_size + carry > kind_.largest) {
            fail(error_kind::invalid_input,
                 "{} is more than the largest {}, {}; for no limit write unlimited", quote(text_), kind_.name,
                 kind_.format(kind_.largest));
        }
        total_ += *whole * unit_size + carry;
    }

    // Largest unit first and none twice, so that a slip such as "5m5m" is not added up.
    void add_terms(std::string_view rest, std::span<const unit> units) {
        for (auto previous_size = unlimited; !rest.empty();) {
            const auto next = take_term(rest);
            const auto found = std::ranges::find_if(
                units, [&](const unit& known) { return equals_ignoring_case(known.name, next.unit_name); });
            if (found == units.end() || found->size >= previous_size) {
                reject();
            }
            add(next, found->size);
            previous_size = found->size;
        }
    }

    [[nodiscard]] std::uint64_t total() const { return total_; }

private:
    static std::string_view take(std::string_view& rest, std::size_t length) {
        const auto taken = rest.substr(0, length);
        rest.remove_prefix(taken.size());
        return taken;
    }

    std::string_view text_;
    const measure& kind_;
    std::uint64_t total_ = 0;
};

bool means_unlimited(std::string_view text) {
    return equals_ignoring_case(trimmed(text), "unlimited");
}

// 0 unless the name is a prefix followed by one of the symbols.
std::uint64_t size_of_unit(std::string_view name, std::initializer_list<std::string_view> symbols) {
    for (const auto prefixes : {std::span<const unit>(decimal_prefixes), {binary_prefixes}}) {
        for (const auto& prefix : prefixes) {
            for (const auto symbol : symbols) {
                if (equals_ignoring_case(name, std::string(prefix.name).append(symbol))) {
                    return prefix.size;
                }
            }
        }
    }
    return 0;
}

std::uint64_t parse_prefixed(std::string_view text, const measure& kind,
                             std::initializer_list<std::string_view> symbols) {
    if (means_unlimited(text)) {
        return unlimited;
    }
    quantity sum(text, kind);
    auto rest = trimmed(text);
    const auto number = sum.take_term(rest);
    const auto unit_size = number.unit_name.empty() ? 1 : size_of_unit(number.unit_name, symbols);
    // The point in a bare "10.000" separates thousands to half the world.
    const bool ambiguous = number.unit_name.empty() && !number.fraction.empty();
    if (unit_size == 0 || ambiguous || !rest.empty()) {
        sum.reject();
    }
    sum.add(number, unit_size);
    return sum.total();
}

void add_iso_duration(quantity& sum, std::string after_p) {
    std::ranges::replace(after_p, ',', '.');
    const std::string_view text = after_p;
    const auto time_mark = text.find_first_of("Tt");
    if (text.empty() || time_mark == text.size() - 1) {
        sum.reject();
    }
    sum.add_terms(text.substr(0, time_mark), iso_date_units);
    if (time_mark != std::string_view::npos) {
        sum.add_terms(text.substr(time_mark + 1), iso_time_units);
    }
}

std::string format_prefixed(std::uint64_t value, std::string_view symbol) {
    if (value == unlimited) {
        return "unlimited";
    }
    const auto scaled = [&](const unit& prefix) {
        return static_cast<double>(value) / static_cast<double>(prefix.size);
    };
    // From 999.995 on, two decimals would round up to 1000.
    const auto prefix = std::find_if(decimal_prefixes.begin(), decimal_prefixes.end() - 1,
                                     [&](const unit& candidate) { return scaled(candidate) < 999.995; });
    auto number = fmt::format("{:.2f}", scaled(*prefix));
    number.erase(number.find_last_not_of('0') + 1);
    if (number.ends_with('.')) {
        number.pop_back();
    }
    return fmt::format("{} {}{}", number, prefix->name, symbol);
}

}  // namespace

byte_count parse_bytes(std::string_view text) {
    return parse_prefixed(text, volume, {"B", "byte", "bytes"});
}

std::uint64_t parse_bit_rate(std::string_view text) {
    // Spelled just so, it means bytes a second, and reading it as bits would be eight times out.
    if (trimmed(text).ends_with("Bps")) {
        quantity(text, rate).reject();
    }
    return parse_prefixed(text, rate, {"bit/s", "bps", "bit"});
}

std::uint64_t parse_time_ms(std::string_view text) {
    if (means_unlimited(text)) {
        return unlimited;
    }
    quantity sum(text, duration);
    const auto terms = trimmed(text);
    if (terms.starts_with('P') || terms.starts_with('p')) {
        add_iso_duration(sum, std::string(terms.substr(1)));
    } else if (terms.find_first_not_of("0123456789.") == std::string_view::npos) {
        sum.add_terms(std::string(terms) + 's', time_units);
    } else {
        sum.add_terms(terms, time_units);
    }
    return sum.total();
}

std::string format_bytes(byte_count bytes) {
    return format_prefixed(bytes, "B");
}

std::string format_bit_rate(std::uint64_t bits_per_second) {
    return format_prefixed(bits_per_second, "bit/s");
}

std::string format_time_ms(std::uint64_t time_ms) {
    if (time_ms == unlimited) {
        return "unlimited";
    }
    auto rest = time_ms < minute ? time_ms : time_ms - time_ms % second;
    std::string text;
    for (const auto& [name, size] : time_units) {
        if (rest >= size) {
            text += fmt::format("{}{}{}", text.empty() ? "" : " ", rest / size, name);
            rest %= size;
        }
    }
    return text.empty() ? "0s" : text;
}

}  // namespace mcrelay
