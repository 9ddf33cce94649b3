#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

namespace mcrelay::cli {

// Aligned columns. Every cell is made printable on its way in.
class table {
public:
    table() = default;
    explicit table(std::vector<std::string> headings) { add(std::move(headings)); }

    void add(std::vector<std::string> cells);
    // The rows added since the last call. Columns never narrow, so a long listing can go out in parts.
    [[nodiscard]] std::string take_text();

private:
    std::vector<std::vector<std::string>> rows_;
    std::vector<std::size_t> widths_;
};

// "1.5 MB (1500123 bytes)".
std::string exact_bytes(std::uint64_t bytes);
// Without the port if that is 0, as for a keyed tunnel.
std::string endpoint_text(const std::string& address, std::uint32_t port);

}  // namespace mcrelay::cli
