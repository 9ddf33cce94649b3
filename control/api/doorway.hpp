#pragma once

#include <functional>
#include <map>
#include <string>
#include <thread>

#include <sys/types.h>

#include "common/file_descriptor.hpp"

namespace mcrelay::control::api {

// Accepts the API's connections, up to a limit. gRPC's own listener has none, and once the process has
// run out of descriptors it never accepts again.
class doorway {
public:
    static constexpr std::size_t most_connections = 512;

    // `adopt` is called on a thread of the doorway's, and owns the socket from then on.
    doorway(const std::string& path, std::function<void(int socket)> adopt);

private:
    void run(const std::stop_token& stop);
    bool has_room();

    file_descriptor listener_;
    std::function<void(int)> adopt_;
    // By descriptor. gRPC closes them without a word, and the inode shows when it has.
    std::map<int, ino_t> adopted_;
    bool is_crowded_ = false;
    std::jthread thread_;
};

}  // namespace mcrelay::control::api
