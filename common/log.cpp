#include "common/log.hpp"

#include <array>

#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include "common/text.hpp"

namespace mcrelay::log {
namespace {

spdlog::level::level_enum to_spdlog(level severity) {
    constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                spdlog::level::err};
    return levels.at(static_cast<std::size_t>(severity));
}

}  // namespace

void start(const std::string& program, const std::string& least_level) {
    spdlog::set_default_logger(spdlog::stderr_logger_mt(program));
    spdlog::set_pattern("%Y-%m-%dT%H:%M:%S.%e%z %n %l: %v");
    spdlog::set_level(spdlog::level::from_str(least_level));
}

bool is_enabled(level severity) {
    return spdlog::should_log(to_spdlog(severity));
}

void write(level severity, std::string_view line) {
    spdlog::log(to_spdlog(severity), "{}", printable(line));
}

}  // namespace mcrelay::log
