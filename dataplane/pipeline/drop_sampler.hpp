#pragma once

#include <array>

#include <netinet/in.h>

#include "dataplane/pipeline/mailbox.hpp"
#include "dataplane/pipeline/packet.hpp"

namespace mcrelay::dataplane {

// Tells the control thread of a few of one worker's dropped packets. Each slot speaks ten times a second
// at most, and one flow has one slot, so a flood from it hides no other.
class drop_sampler {
public:
    void note(const packet& dropped, drop_reason reason, mailbox& control, instant now) {
        if (!has_key(dropped, reason)) {
            return;
        }
        drop_sample sample{dropped.key, dropped.source_port, reason, dropped.interface};
        if (reason == drop_reason::missing_gre_key) {
            sample.key.selector = sample.source_port = 0;
            sample.key.carrier = transport::keyed_gre;
        }
        if (auto& next = quiet_until_[sample.hash() % quiet_until_.size()]; now >= next) {
            next = now + milliseconds(100);
            sample.time = now;
            control.drop_samples.push(sample);
        }
    }

private:
    // Otherwise parsing gave up earlier, and the key is that of some other packet.
    static bool has_key(const packet& dropped, drop_reason reason) {
        using enum drop_reason;
        return (reason >= no_session && reason <= loop) || reason == transmit_queue_full ||
               reason == missing_gre_key || reason == bad_udp_header || reason == bad_tcp_header ||
               reason == bad_transport_checksum ||
               (reason == bad_gre_header && dropped.protocol == IPPROTO_UDP);
    }

    std::array<instant, 256> quiet_until_{};
};

}  // namespace mcrelay::dataplane
