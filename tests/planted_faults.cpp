// Commits the named fault, so that scripts/sanitize can see a report arrive where it looks for them.
#include <climits>
#include <memory>
#include <string_view>
#include <thread>

int main(int count, char** words) {
    const std::string_view fault = count == 2 ? words[1] : "";
    volatile int value = INT_MAX;
    if (fault == "overflow") {
        value = value + count;
    } else if (fault == "use-after-free") {
        auto owner = std::make_unique<int>();
        const int* stale = owner.get();
        owner.reset();
        value = *stale;  // NOLINT(clang-analyzer-cplusplus.NewDelete)
    } else if (fault == "race") {
        std::thread other([&] { value = 1; });
        value = 2;
        other.join();
    } else {
        return 2;
    }
    return 0;
}
