#include "control/api/doorway.hpp"

#include <cstring>
#include <utility>

#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "common/error.hpp"
#include "common/log.hpp"

namespace mcrelay::control::api {
namespace {

constexpr std::chrono::milliseconds between_failed_accepts{100};

file_descriptor listen_on(const std::string& path) {
    file_descriptor listener(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    sockaddr_un address{.sun_family = AF_UNIX};
    path.copy(address.sun_path, sizeof(address.sun_path) - 1);
    if (bind(listener.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0 ||
        listen(listener.get(), SOMAXCONN) != 0) {
        fail(error_kind::system, "cannot listen on {}: {}", path, std::strerror(errno));
    }
    return listener;
}

ino_t inode_of(int descriptor) {
    struct stat status{};
    return fstat(descriptor, &status) == 0 ? status.st_ino : 0;
}

}  // namespace

doorway::doorway(const std::string& path, std::function<void(int)> adopt)
    : listener_(listen_on(path)),
      adopt_(std::move(adopt)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void doorway::run(const std::stop_token& stop) {
    const std::stop_callback interrupt(stop, [this] { shutdown(listener_.get(), SHUT_RDWR); });
    while (!stop.stop_requested()) {
        file_descriptor client(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
        if (client.is_open() && has_room()) {
            adopted_[client.get()] = inode_of(client.get());
            adopt_(client.release());
        } else if (!client.is_open() && !stop.stop_requested()) {
            std::this_thread::sleep_for(between_failed_accepts);
        }
    }
}

bool doorway::has_room() {
    if (adopted_.size() >= most_connections) {
        std::erase_if(adopted_, [](const auto& each) { return inode_of(each.first) != each.second; });
    }
    const bool was_crowded = std::exchange(is_crowded_, adopted_.size() >= most_connections);
    if (is_crowded_ && !was_crowded) {
        log::warning("the API has {} connections, and closes further ones", most_connections);
    }
    return !is_crowded_;
}

}  // namespace mcrelay::control::api
