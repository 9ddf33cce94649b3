#pragma once

#include <vector>

#include "common/file_descriptor.hpp"

namespace mcrelay::dataplane::msrp {

// An epoll set of the message relay's own, which the event loop waits on as one descriptor. Asio's
// wait for readiness costs a system call each time, and reading into its buffers would cost an idle
// connection one each.
class poller {
public:
    class client {
    public:
        virtual ~client() = default;
        // Says only what has changed.
        virtual void note_ready(bool readable, bool writable, bool hung_up) = 0;
        virtual void serve() = 0;

    private:
        friend class poller;
        bool is_queued_ = false;
    };

    poller();

    [[nodiscard]] int descriptor() const { return epoll_.get(); }
    // Until the socket is closed.
    [[nodiscard]] bool watch(int socket, client& owner);
    void enqueue(client& owner);
    void forget(client& owner);

    // Serves each that is ready or queued once. True if any may be left.
    bool run_round();

private:
    file_descriptor epoll_;
    std::vector<client*> queue_;
};

}  // namespace mcrelay::dataplane::msrp
