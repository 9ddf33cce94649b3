#pragma once

// DPDK's libraries order threads in ways that ThreadSanitizer cannot see. These tell it, and are empty in
// any other build.

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>

// The runtime has these, and its header leaves them out.
extern "C" void AnnotateIgnoreReadsBegin(const char* file, int line);
extern "C" void AnnotateIgnoreReadsEnd(const char* file, int line);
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
// Writes go unwatched too: the runtime has one switch for both.
inline void look_away() {
    AnnotateIgnoreReadsBegin(__FILE__, __LINE__);
}
inline void look_again() {
    AnnotateIgnoreReadsEnd(__FILE__, __LINE__);
}
#else
constexpr bool is_on = false;
inline void hand_over(void* /*object*/) {}
inline void take_over(void* /*object*/) {}
inline void look_away() {}
inline void look_again() {}
#endif

}  // namespace mcrelay::dataplane::thread_sanitizer
