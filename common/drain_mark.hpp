#pragma once

#include <string>

// A drain is a file in run_dir, so that it outlasts mcrelayd and a crash of the dataplane. It ends when the
// dataplane is restarted on purpose, since that is what an operator drains for.
namespace mcrelay {

[[nodiscard]] bool is_marked_draining(const std::string& run_dir);
// Throws if the file cannot be made or removed.
void mark_draining(const std::string& run_dir, bool drains);

// The dataplane holds one while it runs. It removes the mark, unless the last dataplane died holding its own.
class dataplane_run {
public:
    explicit dataplane_run(const std::string& run_dir);

    void note_orderly_stop() const;

private:
    std::string path_;
};

}  // namespace mcrelay
