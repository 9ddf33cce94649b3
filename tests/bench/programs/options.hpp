#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <span>
#include <string>

#include <fmt/core.h>

namespace mcrelay::bench {

// NAME=VALUE arguments. Only scripts/bench runs these programs.
class options {
public:
    options(int argc, char** argv) {
        for (const std::string argument : std::span(argv + 1, argv + argc)) {
            const auto equals = argument.find('=');
            values_[argument.substr(0, equals)] = argument.substr(equals + 1);
        }
    }

    [[nodiscard]] const std::string& text(const std::string& name) const { return values_.at(name); }
    [[nodiscard]] double number(const std::string& name, double otherwise = 0) const {
        return values_.contains(name) ? std::stod(text(name)) : otherwise;
    }
    [[nodiscard]] std::uint32_t count(const std::string& name, std::uint32_t otherwise = 0) const {
        return static_cast<std::uint32_t>(number(name, otherwise));
    }

private:
    std::map<std::string, std::string> values_;
};

inline int run_program(int argc, char** argv, const std::function<void(const options&)>& run) {
    try {
        run(options(argc, argv));
        return 0;
    } catch (const std::exception& failure) {
        fmt::print(stderr, "{}: {}\n", argv[0], failure.what());
        return 1;
    }
}

}  // namespace mcrelay::bench
