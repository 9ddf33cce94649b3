#include "common/daemon.hpp"

#include <csignal>
#include <cstring>
#include <filesystem>

#include <CLI/CLI.hpp>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/signalfd.h>
#include <sys/stat.h>

#include "common/config_warnings.hpp"
#include "common/error.hpp"
#include "common/log.hpp"
#include "common/private_files.hpp"
#include "common/text.hpp"

namespace mcrelay {
namespace {

sigset_t stop_signals() {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    return signals;
}

}  // namespace

int run_daemon(int argc, char** argv, const std::string& program, const std::string& summary,
               const std::function<void(const config&)>& run) {
    auto signals = stop_signals();
    sigaddset(&signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    std::signal(SIGPIPE, SIG_IGN);
    // Whoever can open a socket controls the relay, so only the owner and the group may.
    umask(S_IRWXO);

    log::start(program, "info", false);
    std::string path;
    bool only_checks = false;
    CLI::App command_line(summary, program);
    command_line.add_option("--config", path, "The configuration file")->required()->type_name("FILE");
    command_line.add_flag("--check", only_checks, "Validate the configuration and exit");
    command_line.set_version_flag("--version", program + " " MCRELAY_VERSION);
    try {
        command_line.parse(argc, argv);
        const auto settings = load_config(path);
        if (only_checks) {
            for (const auto& warning : warnings_about(settings)) {
                fmt::print(stderr, "{}: warning: {}\n", program, warning.to_string());
            }
            fmt::print("{} is valid\n", printable(path));
            return 0;
        }
        log::start(program, settings.log_level, settings.logs_json);
        log_warnings(settings);
        close_to_other_users(settings);
        run(settings);
        return 0;
    } catch (const CLI::Success& request) {
        return command_line.exit(request);
    } catch (const std::exception& failure) {
        log::write_last(failure.what());
        return dynamic_cast<const CLI::ParseError*>(&failure) != nullptr ? 2 : 1;
    }
}

file_descriptor open_stop_signal() {
    const auto signals = stop_signals();
    return file_descriptor(signalfd(-1, &signals, SFD_CLOEXEC));
}

socket_claim::socket_claim(std::string path) : path_(std::move(path)) {
    const auto folder = std::filesystem::path(path_).parent_path();
    std::error_code failure;
    std::filesystem::create_directories(folder, failure);
    if (failure) {
        fail(error_kind::system, "cannot create run_dir {}: {}", folder.string(), failure.message());
    }
    lock_ = file_descriptor(open((path_ + ".lock").c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0660));
    if (!lock_.is_open()) {
        fail(error_kind::system, "cannot write {}.lock: {}", path_, std::strerror(errno));
    }
    if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0) {
        fail(error_kind::in_use, "another daemon serves {}; stop it or choose another run_dir", path_);
    }
    unlink(path_.c_str());
}

socket_claim::~socket_claim() {
    unlink(path_.c_str());
}

}  // namespace mcrelay
