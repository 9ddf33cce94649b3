// libFuzzer's way into the one target that FUZZ_TARGET names.
#include <cstdlib>
#include <fstream>

#include "tests/fuzz/target.hpp"

extern "C" int LLVMFuzzerInitialize(int* /*count*/, char*** /*arguments*/) {
    if (const char* folder = std::getenv("MCRELAY_FUZZ_CORPUS")) {
        int number = 0;
        for (const auto& seed : mcrelay::fuzz::FUZZ_TARGET.seeds()) {
            std::ofstream(fmt::format("{}/seed-{}", folder, ++number), std::ios::binary) << seed;
        }
    }
    return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, std::size_t size) {
    mcrelay::fuzz::FUZZ_TARGET.run({bytes, size});
    return 0;
}
