#include "control/api/capture_streams.hpp"

#include <atomic>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <google/protobuf/util/time_util.h>

#include "common/error.hpp"
#include "common/random.hpp"
#include "control/api/requests.hpp"

namespace mcrelay::control::api {
namespace {

constexpr milliseconds between_capture_reads{10};
// Two of these are all that a stuck client costs, and one is under the 4 MiB that clients take by default.
constexpr int most_packets_in_a_batch = 1024;

}  // namespace

// A coroutine on the loop does the work. gRPC's threads only set flags, which it looks at between reads.
class capture_streams::stream final : public grpc::ServerWriteReactor<v1::CaptureBatch> {
public:
    explicit stream(capture_streams& owner) : owner_(owner) {}

    void begin(std::shared_ptr<stream> self, const v1::CaptureRequest& request) {
        self_ = std::move(self);
        boost::asio::co_spawn(
            owner_.loop_, run(request), [this, alive = self_](const std::exception_ptr& thrown) {
                if (owner_.holder_ == this) {
                    owner_.holder_ = nullptr;
                    boost::asio::co_spawn(owner_.loop_, owner_.core_.read_capture({}), boost::asio::detached);
                }
                Finish(thrown ? owner_.status_of_(thrown) : grpc::Status::OK);
            });
    }

    void OnWriteDone(bool sent) override {
        if (!sent) {
            is_cancelled_ = true;
        }
        is_writing_ = false;
    }

    void OnCancel() override { is_cancelled_ = true; }
    void OnDone() override { const auto last = std::move(self_); }

private:
    link::Capture order_for(const v1::CaptureRequest& request) {
        link::Capture order;
        order.set_id(random_number<std::uint64_t>() | 1U);
        order.set_only_dropped(request.dropped() || !request.drop_reason().empty());
        order.set_drop_reason(request.drop_reason());
        order.set_snap_length(bounded(request.snap_length(), "snap_length", {.usual = 2048, .most = 2048}));
        if (request.session().ByteSizeLong() != 0) {
            order.set_session(owner_.core_.session_to_capture(decode(request.session())));
        } else if (!order.only_dropped()) {
            fail(error_kind::invalid_input, "a capture needs a session, or must be of dropped packets");
        }
        return order;
    }

    awaitable<void> run(const v1::CaptureRequest& request) {
        const auto order = order_for(request);
        room_ = bounded(request.max_packets(), "max_packets", {.usual = 10'000, .most = 10'000'000});
        const auto end = after(monotonic_clock::now(), bounded(request.max_time_ms(), "max_time_ms",
                                                               {.usual = 600'000, .most = 86'400'000}));
        if (owner_.holder_ != nullptr) {
            fail(error_kind::no_capacity, "another capture is running, and there can be only one");
        }
        owner_.holder_ = this;
        for (bool is_last = false; !is_last && room_ > 0 && !is_cancelled_;) {
            is_last = monotonic_clock::now() >= end ||
                      (order.session() != 0 && !owner_.core_.is_live(order.session()));
            take(co_await owner_.core_.read_capture(order));
            co_await write_and_rest();
        }
        while (is_writing_ || (has_news() && !is_cancelled_)) {
            co_await write_and_rest();
        }
    }

    void take(link::Captured captured) {
        auto missed = captured.missed();
        for (auto& frame : *captured.mutable_frames()) {
            if (room_ == 0 || next_.packets_size() == most_packets_in_a_batch) {
                missed += room_ == 0 ? 0 : 1;
                continue;
            }
            --room_;
            auto& packet = *next_.add_packets();
            *packet.mutable_time() = google::protobuf::util::TimeUtil::NanosecondsToTimestamp(
                static_cast<std::int64_t>(frame.unix_ns()));
            packet.set_fate(static_cast<v1::PacketFate>(frame.fate() + 1));
            packet.set_drop_reason(frame.drop_reason());
            packet.set_device(frame.device());
            packet.set_frame(std::move(*frame.mutable_bytes()));
            packet.set_length(frame.length());
        }
        next_.set_missed_packets(next_.missed_packets() + missed);
    }

    [[nodiscard]] bool has_news() const {
        return !has_written_ || !next_.packets().empty() || next_.missed_packets() != 0;
    }

    awaitable<void> write_and_rest() {
        if (has_news() && !is_cancelled_ && !is_writing_.exchange(true)) {
            has_written_ = true;
            written_ = std::exchange(next_, {});
            StartWrite(&written_);
        }
        boost::asio::steady_timer timer(owner_.loop_, between_capture_reads);
        co_await timer.async_wait(boost::asio::use_awaitable);
    }

    capture_streams& owner_;
    // Until gRPC is done with it.
    std::shared_ptr<stream> self_;
    v1::CaptureBatch written_;
    v1::CaptureBatch next_;
    std::uint32_t room_ = 0;
    bool has_written_ = false;
    std::atomic<bool> is_writing_{false};
    std::atomic<bool> is_cancelled_{false};
};

grpc::ServerWriteReactor<v1::CaptureBatch>* capture_streams::open(const v1::CaptureRequest& request) {
    const auto opened = std::make_shared<stream>(*this);
    opened->begin(opened, request);
    return opened.get();
}

}  // namespace mcrelay::control::api
