#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "dataplane/msrp/frame_head.hpp"
#include "dataplane/msrp/member.hpp"

namespace mcrelay::dataplane::msrp {

constexpr status_code accepted = 200;
constexpr status_code timed_out = 408;
constexpr status_code stop_sending = 413;

// A piece of a message, or a REPORT, held once for all its receivers.
struct parcel {
    // Stands for the bookkeeping, so that tiny messages are bounded too.
    static constexpr std::size_t overhead = 1024;

    std::weak_ptr<leg> sender;
    std::string message_id;
    std::string headers;
    // Freed once it has been written for every receiver.
    std::string body;
    byte_range range;
    // Not 0 for a REPORT.
    status_code report = 0;
    char flag = '$';
    failure_report failures = failure_report::yes;
    bool has_body = false;
    bool is_bulk = false;
    // Its message has more chunks than one, or the relay has cut it.
    bool is_in_parts = false;
    bool is_for_group = false;
    bool wants_success_report = false;

    std::uint32_t queued = 0;
    // Queued copies, and written chunks that have no response yet.
    std::uint32_t unsettled = 0;
    status_code failure = 0;
    bool is_delivered = false;

    [[nodiscard]] std::size_t cost() const { return body.size() + headers.size() + overhead; }
    // Nobody is told if an abort or a REPORT is lost.
    [[nodiscard]] bool is_signal() const { return report != 0 || (flag == '#' && !has_body); }
};

// A parcel on its way to one member.
struct delivery {
    std::shared_ptr<parcel> load;
    std::shared_ptr<member> to;

    // Each ends one of the parcel's unsettled parts, and tells the sender what it must know.
    void succeed(byte_count bytes, bool ends_parcel) const;
    void fail(status_code status, context& shared) const;
};

}  // namespace mcrelay::dataplane::msrp
