#pragma once

#include <functional>
#include <string>

#include "common/file_descriptor.hpp"
#include "dataplane/msrp/connection.hpp"
#include "dataplane/msrp/poller.hpp"

namespace mcrelay::dataplane::msrp {

// Moves a connection's bytes, through buffers that all connections share, so an idle one holds none.
class tcp_connection final : public connection, public poller::client {
public:
    struct surroundings {
        context& shared;
        const directory& legs;
        const tls_identity& identity;
        std::function<void(tcp_connection&)> on_woken;
        // It has to wait for something that may not wake it.
        std::function<void(tcp_connection&)> on_waiting;
        // It may be destroyed in this call.
        std::function<void(tcp_connection&)> on_closed;
    };

    enum class origin : std::uint8_t { incoming, dialled, dialled_with_tls };

    tcp_connection(const surroundings& world, file_descriptor socket, const ip_endpoint& remote,
                   origin opened, std::string server_name);

    [[nodiscard]] int descriptor() const { return socket_.get(); }
    void wake() override { world_.on_woken(*this); }
    void note_ready(bool readable, bool writable, bool hung_up) override;
    void serve() override;
    using connection::finish;

private:
    void mark(std::uint8_t dscp) override;
    [[nodiscard]] backflow measure_backflow() const override;
    void complete_opening();
    void read();
    void write();

    const surroundings& world_;
    file_descriptor socket_;
    origin origin_;
    std::string server_name_;
    std::string unsent_;
    std::uint64_t sent_ = 0;
    std::size_t window_ = frame_reader::largest_piece;
    bool is_readable_ = false;
    bool is_writable_ = false;
    bool has_hung_up_ = false;
    bool is_broken_ = false;
};

}  // namespace mcrelay::dataplane::msrp
