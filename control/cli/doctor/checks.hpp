#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <sys/types.h>

#include "common/config.hpp"

namespace mcrelay::cli::doctor {

enum class verdict { ok, warning, problem };

struct finding {
    verdict result = verdict::ok;
    // One of a fixed set of words, for scripts.
    std::string check;
    std::string message;
    // A shell command for root. Empty if the result is ok.
    std::string fix;
};

struct examination {
    config settings;
    // Those that run on this run_dir. What they hold is not in their way.
    std::optional<pid_t> dataplane;
    std::optional<pid_t> mcrelayd;
    std::vector<finding> findings;

    void pass(std::string check, std::string message);
    void warn(std::string check, std::string message, std::string fix);
    void fault(std::string check, std::string message, std::string fix);
    // The fix for what only a change of the configuration can mend.
    [[nodiscard]] std::string edit(std::string_view change) const;
};

void check_cores(examination& host);
void check_huge_pages(examination& host);
void check_process_limits(examination& host);
void check_devices(examination& host);
void check_folders(examination& host);
void check_certificates(examination& host);
void check_ports(examination& host);

// The first line of a file, or nothing if it cannot be read.
std::string first_line(const std::filesystem::path& path);
// As one word of a shell command.
std::string shell_word(std::string_view text);
// Adds to the kernel's command line, from the next boot.
std::string add_boot_parameters(std::string_view name, std::string_view parameters);

}  // namespace mcrelay::cli::doctor
