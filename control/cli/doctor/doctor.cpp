#include "control/cli/doctor/doctor.hpp"

#include <algorithm>
#include <array>
#include <fstream>
#include <sstream>

#include <fmt/core.h>
#include <nlohmann/json.hpp>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "common/config_warnings.hpp"
#include "common/error.hpp"
#include "common/text.hpp"
#include "control/cli/doctor/checks.hpp"

namespace mcrelay::cli::doctor {
namespace {

std::string_view name_of(verdict result) {
    return std::array{"ok", "warning", "problem"}.at(static_cast<std::size_t>(result));
}

// Trying the lock could keep a daemon from starting, so the kernel's list of locks is read instead.
std::optional<pid_t> daemon_serving(const std::string& socket) {
    struct stat lock{};
    if (stat((socket + ".lock").c_str(), &lock) != 0) {
        return std::nullopt;
    }
    const auto wanted = fmt::format("{:02x}:{:02x}:{}", major(lock.st_dev), minor(lock.st_dev), lock.st_ino);
    std::ifstream locks("/proc/locks");
    for (std::string line; std::getline(locks, line);) {
        std::string skipped;
        pid_t holder = 0;
        std::string file;
        if (std::istringstream(line) >> skipped >> skipped >> skipped >> skipped >> holder >> file &&
            file == wanted) {
            return holder;
        }
    }
    return std::nullopt;
}

void check_sessions(examination& host, const restart_question& ask) {
    const auto control = "mcrelayctl --socket " + shell_word(host.settings.control_socket());
    try {
        const auto [live, ending] = ask(host.settings);
        ending == 0
            ? host.pass("sessions", fmt::format("a restart would end none of {} sessions", live))
            : host.warn("sessions",
                        fmt::format("a restart would end {} of {} sessions, whose address or port is gone",
                                    ending, live),
                        control + " drain --wait");
    } catch (const error& failure) {
        host.warn("sessions", fmt::format("cannot ask what a restart would end: {}", failure.what()),
                  control + " status");
    }
}

std::string as_text(const std::vector<finding>& findings) {
    std::string text;
    for (const auto& each : findings) {
        text += fmt::format("{:<8} {:<12} {}\n", name_of(each.result), each.check, printable(each.message));
        if (!each.fix.empty()) {
            text += fmt::format("{:<8} {:>12} {}\n", "", "fix:", printable(each.fix));
        }
    }
    return text;
}

std::string as_json_array(const std::vector<finding>& findings) {
    auto list = nlohmann::ordered_json::array();
    for (const auto& each : findings) {
        list.push_back({{"result", name_of(each.result)},
                        {"check", each.check},
                        {"message", printable(each.message)},
                        {"fix", printable(each.fix)}});
    }
    return list.dump(2) + '\n';
}

}  // namespace

void examination::pass(std::string check, std::string message) {
    findings.push_back({verdict::ok, std::move(check), std::move(message)});
}

void examination::warn(std::string check, std::string message, std::string fix) {
    findings.push_back({verdict::warning, std::move(check), std::move(message), std::move(fix)});
}

void examination::fault(std::string check, std::string message, std::string fix) {
    findings.push_back({verdict::problem, std::move(check), std::move(message), std::move(fix)});
}

std::string examination::edit(std::string_view change) const {
    return fmt::format("editor {}  # {}", shell_word(settings.path), change);
}

std::string first_line(const std::filesystem::path& path) {
    std::string line;
    std::ifstream file(path);
    std::getline(file, line);
    return line;
}

std::string shell_word(std::string_view text) {
    const auto is_plain = [](unsigned char character) {
        return std::isalnum(character) != 0 ||
               std::string_view("/._-:").find(static_cast<char>(character)) != std::string_view::npos;
    };
    if (!text.empty() && std::ranges::all_of(text, is_plain)) {
        return std::string(text);
    }
    std::string word = "'";
    for (const char character : text) {
        word += character == '\'' ? std::string(R"('\'')") : std::string(1, character);
    }
    return word + "'";
}

std::string add_boot_parameters(std::string_view name, std::string_view parameters) {
    return fmt::format(
        R"(echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX {}"' >/etc/default/grub.d/mcrelay-{}.cfg && update-grub  # then reboot)",
        parameters, name);
}

diagnosis examine(const std::string& config_path, bool as_json, const restart_question& ask) {
    examination host{.settings = load_config(config_path)};
    host.dataplane = daemon_serving(host.settings.dataplane_socket());
    host.mcrelayd = daemon_serving(host.settings.control_socket());
    host.pass("config", config_path + " is valid");
    for (const auto& warning : warnings_about(host.settings)) {
        host.warn("config", warning.cause, host.edit(warning.advice));
    }
    for (const auto check : {check_cores, check_huge_pages, check_process_limits, check_devices,
                             check_folders, check_certificates, check_ports}) {
        check(host);
    }
    if (host.mcrelayd) {
        check_sessions(host, ask);
    }
    return {as_json ? as_json_array(host.findings) : as_text(host.findings),
            static_cast<std::size_t>(std::ranges::count(host.findings, verdict::problem, &finding::result))};
}

}  // namespace mcrelay::cli::doctor
