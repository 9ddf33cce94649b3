#pragma once

#include <thread>

namespace boost::asio {
class io_context;
}

namespace mcrelay {

// Tells systemd that the daemon is ready once the loop runs, and that it is stopping when this goes.
// In between it feeds the watchdog for as long as the loop turns and every `heartbeat` beats.
// With WATCHDOG_USEC and no systemd, as in a container, it aborts a stuck daemon itself.
class supervisor {
public:
    explicit supervisor(boost::asio::io_context& loop);
    supervisor(const supervisor&) = delete;
    supervisor& operator=(const supervisor&) = delete;
    ~supervisor();

private:
    std::jthread watcher_;
};

}  // namespace mcrelay
