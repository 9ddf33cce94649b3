#include "control/cli/table.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/text.hpp"
#include "common/units.hpp"

namespace mcrelay::cli {
namespace {

constexpr std::size_t column_gap = 2;

std::size_t characters_in(const std::string& utf8) {
    return static_cast<std::size_t>(std::ranges::count_if(
        utf8, [](char byte) { return (static_cast<unsigned char>(byte) & 0xc0U) != 0x80; }));
}

}  // namespace

void table::add(std::vector<std::string> cells) {
    widths_.resize(std::max(widths_.size(), cells.size()));
    for (std::size_t column = 0; column < cells.size(); ++column) {
        auto& cell = cells[column];
        cell = cell.empty() ? "-" : printable(cell);
        widths_[column] = std::max(widths_[column], characters_in(cell));
    }
    rows_.push_back(std::move(cells));
}

std::string table::take_text() {
    std::string text;
    for (const auto& cells : std::exchange(rows_, {})) {
        for (std::size_t column = 0; column < cells.size(); ++column) {
            text += cells[column];
            if (column + 1 < cells.size()) {
                text.append(widths_[column] - characters_in(cells[column]) + column_gap, ' ');
            }
        }
        text += '\n';
    }
    return text;
}

std::string exact_bytes(std::uint64_t bytes) {
    return bytes < 1000 ? format_bytes(bytes) : fmt::format("{} ({} bytes)", format_bytes(bytes), bytes);
}

std::string endpoint_text(const std::string& address, std::uint32_t port) {
    if (port == 0 || address.empty()) {
        return address;
    }
    return address.find(':') == std::string::npos ? fmt::format("{}:{}", address, port)
                                                  : fmt::format("[{}]:{}", address, port);
}

}  // namespace mcrelay::cli
