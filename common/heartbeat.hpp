#pragma once

#include <atomic>
#include <string>
#include <vector>

namespace mcrelay {

// A thread's proof that it still goes round its loop. The watchdog watches each one that exists.
class heartbeat {
public:
    explicit heartbeat(std::string thread_name);
    heartbeat(const heartbeat&) = delete;
    heartbeat& operator=(const heartbeat&) = delete;
    ~heartbeat();

    void beat() { has_beaten_.store(true, std::memory_order_relaxed); }

    // Names the threads that have not beaten. If there are none, all must beat anew for the next call.
    static std::vector<std::string> take_roll();

private:
    std::string thread_name_;
    std::atomic<bool> has_beaten_{false};
};

}  // namespace mcrelay
