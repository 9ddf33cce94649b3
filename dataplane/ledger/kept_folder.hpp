#pragma once

#include <string>

#include "common/file_descriptor.hpp"

namespace mcrelay::dataplane {

// A folder that only this user can enter. Others may write in its parent, so it follows no link.
class kept_folder {
public:
    // What it holds is valid only under the same label.
    kept_folder(std::string path, std::string label);

    [[nodiscard]] bool was_found() const { return was_found_; }
    [[nodiscard]] const std::string& path() const { return path_; }
    // Unless the folder was found, this empties the file.
    [[nodiscard]] file_descriptor open_file(const std::string& name) const;
    // Once every file has been opened.
    void write_label() const;

private:
    std::string path_;
    std::string label_;
    file_descriptor handle_;
    bool was_found_ = true;
};

}  // namespace mcrelay::dataplane
