#pragma once

#include "common/link.pb.h"
#include "dataplane/pipeline/worker.hpp"

namespace mcrelay::dataplane {

// Turns the workers' taps on, and hands over what they copied. A capture lasts only while it is read, so
// none outlives the mcrelayd that asked for it.
class capture_reader {
public:
    explicit capture_reader(const fast_path& shared) : shared_(shared) {}

    void read(const link::Capture& request, instant now, link::Captured& reply);
    // Call it often.
    void expire(instant now);

private:
    void start(const link::Capture& request);

    fast_path shared_;
    // mcrelayd's name for the capture that is on, or 0.
    std::uint64_t current_ = 0;
    std::uint32_t number_ = 0;
    instant read_at_;
};

}  // namespace mcrelay::dataplane
