#include <cstdlib>
#include <exception>

#include "control/cli/command_line.hpp"
#include "control/cli/commands.hpp"
#include "control/cli/streams.hpp"

int main(int argc, char** argv) {
    namespace cli = mcrelay::cli;
    constexpr int exit_usage = 2;

    cli::prepare_standard_streams();
    try {
        const auto parsed = cli::parse_command_line({argv + 1, argv + argc});
        if (const auto* help = std::get_if<cli::help_text>(&parsed)) {
            cli::write_output(help->text);
        } else {
            cli::run_command(std::get<cli::arguments>(parsed));
        }
        return EXIT_SUCCESS;
    } catch (const cli::usage_error& failure) {
        cli::report(failure.what());
        return exit_usage;
    } catch (const std::exception& failure) {
        cli::report(failure.what());
        return EXIT_FAILURE;
    }
}
