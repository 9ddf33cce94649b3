#include "common/heartbeat.hpp"

#include <mutex>

namespace mcrelay {
namespace {

std::mutex roll_mutex;
std::vector<heartbeat*> roll;

}  // namespace

heartbeat::heartbeat(std::string thread_name) : thread_name_(std::move(thread_name)) {
    const std::lock_guard lock(roll_mutex);
    roll.push_back(this);
}

heartbeat::~heartbeat() {
    const std::lock_guard lock(roll_mutex);
    std::erase(roll, this);
}

std::vector<std::string> heartbeat::take_roll() {
    const std::lock_guard lock(roll_mutex);
    std::vector<std::string> silent;
    for (const auto* each : roll) {
        if (!each->has_beaten_) {
            silent.push_back(each->thread_name_);
        }
    }
    if (silent.empty()) {
        for (auto* each : roll) {
            each->has_beaten_ = false;
        }
    }
    return silent;
}

}  // namespace mcrelay
