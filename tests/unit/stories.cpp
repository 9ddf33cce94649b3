#include "tests/unit/stories.hpp"

#include <cstdlib>
#include <stdexcept>
#include <vector>

#include <rapidcheck.h>

namespace mcrelay {

bool holds_for_all_stories(const std::function<void(std::span<dice>)>& play) {
    setenv("RC_PARAMS", "seed=1 max_success=300", 0);
    // Stories grow from run to run, but even a short one needs every digit of its steps.
    const auto step = rc::gen::resize(rc::kNominalSize, rc::gen::arbitrary<std::uint64_t>());
    return rc::check([&] {
        const auto numbers = *rc::gen::container<std::vector<std::uint64_t>>(step);
        std::vector<dice> steps(numbers.begin(), numbers.end());
        play(steps);
    });
}

void tell(const std::string& line) {
    RC_LOG(line);
}

void insist(bool holds, const char* promise) {
    if (!holds) {
        throw std::logic_error(std::string("broken promise: ") + promise);
    }
}

}  // namespace mcrelay
