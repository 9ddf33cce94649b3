#pragma once

// DPDK's libraries order threads in ways that ThreadSanitizer cannot see. These tell it, and are empty in
// any other build.

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

namespace mcrelay::dataplane::thread_sanitizer {

#ifdef __SANITIZE_THREAD__
constexpr bool is_on = true;
inline void hand_over(void* object) {
    __tsan_release(object);
}
inline void take_over(void* object) {
    __tsan_acquire(object);
}
#else
constexpr bool is_on = false;
inline void hand_over(void* /*object*/) {}
inline void take_over(void* /*object*/) {}
#endif

}  // namespace mcrelay::dataplane::thread_sanitizer
