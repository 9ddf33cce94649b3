#include "control/cli/streams.hpp"

#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstring>
#include <memory>

#include <fcntl.h>
#include <unistd.h>

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::cli {
namespace {

constexpr std::size_t largest_body = std::size_t{64} * 1024;

std::string read_body_from(std::FILE* file, const std::string& name) {
    std::string body(largest_body + 1, '\0');
    body.resize(std::fread(body.data(), 1, body.size(), file));
    if (std::ferror(file) != 0) {
        fail(error_kind::system, "cannot read {}: {}", name, std::strerror(errno));
    }
    if (body.size() > largest_body) {
        fail(error_kind::invalid_input, "{} holds more than 64 KiB, the most a body can be", name);
    }
    return body;
}

}  // namespace

void prepare_standard_streams() {
    std::signal(SIGPIPE, SIG_IGN);
    // Otherwise the socket could take a closed stream's number, and output would go to the daemon.
    // The stand-in is opened the wrong way round, so using it still fails.
    for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
        if (fcntl(stream, F_GETFD) == -1) {
            open("/dev/null", stream == STDIN_FILENO ? O_WRONLY : O_RDONLY);
        }
    }
}

std::string read_body(const std::string& path) {
    if (path == "-") {
        return read_body_from(stdin, "standard input");
    }
    const std::unique_ptr<std::FILE, int (*)(std::FILE*)> file(std::fopen(path.c_str(), "rbe"), std::fclose);
    if (!file) {
        fail(error_kind::system, "cannot read {}: {}", path, std::strerror(errno));
    }
    return read_body_from(file.get(), path);
}

// The signal is otherwise ignored, so that losing the daemon is an error with a cause.
void write_all(int file, std::string_view bytes, std::string_view name) {
    while (!bytes.empty()) {
        const auto written = write(file, bytes.data(), bytes.size());
        const int cause = errno;
        if (written < 0 && cause == EPIPE) {
            std::signal(SIGPIPE, SIG_DFL);
            std::raise(SIGPIPE);
        }
        if (written < 0) {
            fail(error_kind::system, "cannot write {}: {}", name, std::strerror(cause));
        }
        bytes.remove_prefix(static_cast<std::size_t>(written));
    }
}

void write_output(std::string_view bytes) {
    write_all(STDOUT_FILENO, bytes, "to standard output");
}

void report(std::string_view message) {
    std::fputs(fmt::format("mcrelayctl: {}\n", printable(message)).c_str(), stderr);
}

void tell_terminal(std::string_view message) {
    if (isatty(STDERR_FILENO) == 1) {
        std::fputs(fmt::format("{}\n", message).c_str(), stderr);
    }
}

}  // namespace mcrelay::cli
