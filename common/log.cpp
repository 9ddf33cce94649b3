#include "common/log.hpp"

#include <array>
#include <atomic>
#include <cerrno>
#include <cstdlib>

#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/text.hpp"

namespace mcrelay::log {
namespace {

spdlog::level::level_enum to_spdlog(level severity) {
    constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                spdlog::level::err};
    return levels.at(static_cast<std::size_t>(severity));
}

// A child inherits the variable even when its standard error goes elsewhere, so it names the stream.
bool goes_to_journal() {
    const char* named = std::getenv("JOURNAL_STREAM");
    struct stat stream{};
    return named != nullptr && fstat(STDERR_FILENO, &stream) == 0 &&
           fmt::format("{}:{}", stream.st_dev, stream.st_ino) == named;
}

// A flag of the pattern that appends what a function makes of the line.
template <void (*Append)(const spdlog::details::log_msg&, spdlog::memory_buf_t&)>
class pattern_flag : public spdlog::custom_flag_formatter {
public:
    void format(const spdlog::details::log_msg& line, const std::tm& /*time*/,
                spdlog::memory_buf_t& out) override {
        Append(line, out);
    }
    [[nodiscard]] std::unique_ptr<custom_flag_formatter> clone() const override {
        return std::make_unique<pattern_flag>();
    }
};

void append_syslog_priority(const spdlog::details::log_msg& line, spdlog::memory_buf_t& out) {
    // In the order of spdlog's levels, from trace.
    out.push_back(std::string_view("7764333").at(static_cast<std::size_t>(line.level)));
}

// The text is printable already, so these two are all that JSON needs escaped.
void append_json_text(const spdlog::details::log_msg& line, spdlog::memory_buf_t& out) {
    for (const char character : line.payload) {
        if (character == '"' || character == '\\') {
            out.push_back('\\');
        }
        out.push_back(character);
    }
}

// Never destroyed, since threads may write while the program exits.
spdlog::logger& standard_error() {
    static auto& logger = *new spdlog::logger("", std::make_shared<spdlog::sinks::stderr_sink_mt>());
    return logger;
}

void use_pattern(const std::string& pattern) {
    auto formatter = std::make_unique<spdlog::pattern_formatter>();
    formatter->add_flag<pattern_flag<append_syslog_priority>>('*')
        .add_flag<pattern_flag<append_json_text>>('j')
        .set_pattern(pattern);
    standard_error().set_formatter(std::move(formatter));
}

std::atomic<bool> is_plain_text{true};

}  // namespace

void start(const std::string& program, const std::string& least_level, bool as_json) {
    const std::string time = "%Y-%m-%dT%H:%M:%S.%e%z";
    const auto json =
        fmt::format(R"({{"time":"{}","program":"{}","level":"%l","message":"%j"}})", time, program);
    const bool to_journal = goes_to_journal();
    if (to_journal) {
        // The journal keeps the time and the program itself, and takes the level from the prefix.
        use_pattern("<%*>" + (as_json ? json : "%v"));
    } else {
        use_pattern(as_json ? json : fmt::format("{} {} %l: %v", time, program));
    }
    is_plain_text = !to_journal && !as_json;
    standard_error().set_level(spdlog::level::from_str(least_level));
}

bool is_enabled(level severity) {
    return standard_error().should_log(to_spdlog(severity));
}

void write(level severity, std::string_view line) {
    standard_error().log(to_spdlog(severity), "{}", printable(line));
}

void write_last(std::string_view line) {
    if (is_plain_text) {
        fmt::print(stderr, "{}: {}\n", program_invocation_short_name, printable(line));
    } else {
        write(level::error, line);
    }
}

}  // namespace mcrelay::log
