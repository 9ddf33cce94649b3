#pragma once

#include <functional>
#include <string>

#include "common/config.hpp"
#include "common/file_descriptor.hpp"

namespace mcrelay {

// All of a daemon's main: the command line, the configuration, the log, and one line for an error.
// SIGTERM, SIGINT and SIGHUP are blocked while `run` runs, in every thread that it starts too.
int run_daemon(int argc, char** argv, const std::string& program, const std::string& summary,
               const std::function<void(const config&)>& run);

// Becomes readable once SIGTERM or SIGINT has come, even one that came during start-up.
file_descriptor open_stop_signal();

// The right to listen on a unix socket: a leftover file is removed, and a running daemon's never is.
class socket_claim {
public:
    explicit socket_claim(std::string path);
    socket_claim(const socket_claim&) = delete;
    socket_claim& operator=(const socket_claim&) = delete;
    ~socket_claim();

private:
    std::string path_;
    file_descriptor lock_;
};

}  // namespace mcrelay
