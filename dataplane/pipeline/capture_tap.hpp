#pragma once

#include <span>

#include "dataplane/pipeline/stages.hpp"

namespace mcrelay::dataplane {

struct dropped_packet {
    const packet* subject = nullptr;
    drop_reason reason{};
};

// Stands in for the tap while no capture is on, and compiles to nothing.
struct no_tap {
    void before_parsing(burst& /*packets*/) {}
    void before_rewriting(burst& /*packets*/) {}
    void after_rewriting(burst& /*packets*/) {}
    void before_freeing(std::span<const dropped_packet> /*drops*/) {}
};

// Copies the packets of one burst that a capture wants. It never waits: what finds no room is counted.
class capture_tap {
public:
    capture_tap(capture_order order, const stage_context& context);
    capture_tap(const capture_tap&) = delete;
    capture_tap& operator=(const capture_tap&) = delete;
    ~capture_tap();

    static void before_parsing(burst& packets);
    void before_rewriting(burst& packets);
    void after_rewriting(burst& packets);
    void before_freeing(std::span<const dropped_packet> drops);

private:
    [[nodiscard]] bool is_wanted(const packet& current) const;
    [[nodiscard]] bool is_passing(const packet& current) const;
    void copy(const packet& current, port_index port, frame_fate fate, drop_reason reason = {});

    capture_order order_;
    const stage_context& context_;
    session_id session_;
    std::uint64_t missed_ = 0;
};

}  // namespace mcrelay::dataplane
