#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <span>
#include <string>

// Property tests as stories: lists of random steps, which RapidCheck makes and shrinks.
namespace mcrelay {

// The choices of one step. They shrink towards the first of each list, so the plainest belongs there.
class dice {
public:
    explicit dice(std::uint64_t digits) : digits_(digits) {}

    std::uint64_t below(std::uint64_t count) {
        const auto digit = digits_ % count;
        digits_ /= count;
        return digit;
    }

    bool one_in(std::uint64_t count) { return below(count) == count - 1; }

    template <typename Value>
    Value one_of(std::initializer_list<Value> values) {
        return values.begin()[below(values.size())];
    }

private:
    std::uint64_t digits_;
};

// False if a story throws, and then it prints the shortest such story. The seed is fixed, unless
// RapidCheck's own variable is set: RC_PARAMS="seed=7 max_success=10000".
[[nodiscard]] bool holds_for_all_stories(const std::function<void(std::span<dice>)>& play);

// Adds a line to the story that a failure prints.
void tell(const std::string& line);

// Throws unless the promise holds.
void insist(bool holds, const char* promise);

}  // namespace mcrelay
