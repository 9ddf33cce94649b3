#include "control/cli/live_commands.hpp"

#include <cerrno>
#include <cstring>
#include <sstream>

#include <fcntl.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/error.hpp"
#include "common/file_descriptor.hpp"
#include "common/units.hpp"
#include "control/cli/client.hpp"
#include "control/cli/json.hpp"
#include "control/cli/node_text.hpp"
#include "control/cli/pcapng.hpp"
#include "control/cli/requests.hpp"
#include "control/cli/streams.hpp"

namespace mcrelay::cli {
namespace {

// Drawn over the last one. Wrapping is off only meanwhile, so an interrupt leaves the terminal as it was.
std::string as_screen(const std::string& text) {
    winsize window{};
    const int rows = ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_row > 1 ? window.ws_row : 24;
    std::string screen = "\x1b[H\x1b[?7l";
    std::istringstream lines(text);
    std::string line;
    for (int row = 1; row < rows && std::getline(lines, line); ++row) {
        screen += "\x1b[K" + line + '\n';
    }
    return screen + "\x1b[J\x1b[?7h";
}

// It holds users' data, so only its owner may read it.
file_descriptor open_capture_file(const std::string& path) {
    file_descriptor file(path == "-" ? dup(STDOUT_FILENO)
                                     : open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
    if (!file.is_open()) {
        fail(error_kind::system, "cannot write {}: {}", path, std::strerror(errno));
    }
    return file;
}

}  // namespace

void run_top(const arguments& given, const std::string& socket, bool json) {
    const auto request = rates_request(given);
    const auto count = given.number("--count", 1, unlimited).value_or(unlimited);
    const bool redraws = isatty(STDOUT_FILENO) == 1 && !given.flag("--plain").value_or(false);
    client relay(socket);
    for (std::uint64_t shown = 0; shown < count; ++shown) {
        const auto rates = relay.call(request);
        write_output(json      ? to_json(rates, json_layout::one_line) + '\n'
                     : redraws ? as_screen(rates_text(rates))
                               : (shown == 0 ? "" : "\n") + rates_text(rates));
    }
}

void run_capture(const arguments& given, const std::string& socket, bool json) {
    const auto request = capture_request(given);
    const auto path = given.value("--output").value_or("-");
    if (json) {
        throw usage_error("capture writes pcapng, so --json cannot go with it");
    }
    if (path == "-" && isatty(STDOUT_FILENO) == 1) {
        throw usage_error(
            "pcapng is not for a terminal; give --output FILE, or pipe it into wireshark -k -i -");
    }
    client relay(socket);
    const auto status = relay.call(v1::GetStatusRequest());
    pcapng_writer format;
    file_descriptor file;
    std::uint64_t packets = 0;
    std::uint64_t missed = 0;
    relay.capture(request, [&](const v1::CaptureBatch& batch) {
        // Only now, so that a refusal leaves an earlier file as it is.
        if (!file.is_open()) {
            file = open_capture_file(path);
            write_all(file.get(), format.begin(status), "the capture");
            tell_terminal("capturing");
        }
        write_all(file.get(), format.add(batch), "the capture");
        packets += static_cast<std::uint64_t>(batch.packets_size());
        if (missed == 0 && batch.missed_packets() != 0) {
            report("note: packets come faster than they are read, so some are missing");
        }
        missed += batch.missed_packets();
    });
    report(fmt::format("{} packets captured, {} missed", packets, missed));
}

}  // namespace mcrelay::cli
