#include "control/cli/command_line.hpp"

#include <algorithm>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <fmt/core.h>

#include "common/text.hpp"
#include "control/cli/command_table.hpp"

namespace mcrelay::cli {
namespace {

// Every value stays text: CLI11's own conversions would read 010 as octal.
void add_options(CLI::App& app, const option_group& group) {
    for (const auto& spec : group.options) {
        auto* option = spec.value_name.empty()
                           ? app.add_flag(spec.name)
                           : app.add_option(spec.name)->type_name(spec.value_name)->type_size(1)->expected(1);
        option->description(spec.help)->group(group.title)->take_all();
    }
}

void add_command(CLI::App& app, const command_spec& spec) {
    auto* command = app.add_subcommand(spec.name, spec.summary)->group("Commands");
    for (const auto& group : spec.groups) {
        add_options(*command, group);
    }
    std::string footer = "--socket PATH and --json may stand before or after the command.\n\nExamples:";
    for (const auto& example : spec.examples) {
        footer += "\n  mcrelayctl " + example;
    }
    command->footer(footer);
}

void describe(CLI::App& app) {
    app.set_version_flag("--version", "mcrelayctl " MCRELAY_VERSION);
    app.fallthrough()->allow_extras()->require_subcommand(0, 1);
    app.get_formatter()->column_width(34);
    app.get_formatter()->label("SUBCOMMAND", "COMMAND");
    add_options(app, global_options());
    for (const auto& spec : command_table()) {
        add_command(app, spec);
    }
    app.footer("mcrelayctl COMMAND --help shows a command's options, with examples.");
}

// CLI11 takes words from the back. It would also take the word after an empty "--to-tag=" as its value.
std::vector<std::string> in_cli11_order(const std::vector<std::string>& words) {
    std::vector<std::string> result;
    for (const auto& word : words) {
        if (word.starts_with("--") && word.find('=') == word.size() - 1) {
            result.insert(result.end(), {word.substr(0, word.size() - 1), ""});
        } else {
            result.push_back(word);
        }
    }
    std::ranges::reverse(result);
    return result;
}

void reject_leftovers(const CLI::App& app, const std::string& command) {
    const auto help = fmt::format("mcrelayctl {}{}--help", command, command.empty() ? "" : " ");
    for (const auto& word : app.remaining(true)) {
        if (word == "--") {
            continue;
        }
        const auto* non_option = command.empty() ? "unknown command" : "unexpected argument";
        const bool is_option = word.starts_with('-') && word != "-";
        throw usage_error(
            fmt::format("{} {}; see {}", is_option ? "unknown option" : non_option, quote(word), help));
    }
}

void collect_options(const CLI::App& app, arguments& result) {
    for (const auto* option : app.get_options()) {
        if (option->count() > 1) {
            throw usage_error(fmt::format("{} is given more than once", option->get_name()));
        }
        if (option->count() == 1) {
            result.options[option->get_name()] = option->results().front();
        }
    }
}

}  // namespace

std::variant<arguments, help_text> parse_command_line(const std::vector<std::string>& words) {
    CLI::App app("Controls mcrelay, the user plane of an MCData server", "mcrelayctl");
    describe(app);
    try {
        app.parse(in_cli11_order(words));
    } catch (const CLI::CallForVersion& version) {
        return help_text{fmt::format("{}\n", version.what())};
    } catch (const CLI::Success&) {
        const auto chosen = app.get_subcommands();
        return help_text{chosen.empty() ? app.help() : chosen.front()->help(app.get_name())};
    } catch (const CLI::ParseError& failure) {
        throw usage_error(failure.what());
    }

    const auto chosen = app.get_subcommands();
    arguments result{.command = chosen.empty() ? "" : chosen.front()->get_name()};
    reject_leftovers(app, result.command);
    if (chosen.empty()) {
        throw usage_error("no command; see mcrelayctl --help");
    }
    collect_options(app, result);
    collect_options(*chosen.front(), result);
    return result;
}

}  // namespace mcrelay::cli
