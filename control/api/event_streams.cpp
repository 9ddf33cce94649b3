#include "control/api/event_streams.hpp"

#include <boost/asio/post.hpp>
#include <fmt/core.h>

namespace mcrelay::control::api {

// gRPC calls in on its own threads. Each reaction moves to the loop, where all the state is.
class event_streams::stream final : public grpc::ServerWriteReactor<v1::Event>,
                                    public std::enable_shared_from_this<stream> {
public:
    explicit stream(event_streams& owner) : owner_(owner) {}

    void begin(std::optional<std::uint64_t> after_sequence) {
        on_loop([this, after_sequence] {
            owner_.streams_.insert(shared_from_this());
            position_ = after_sequence == 0 ? owner_.events_.sequence_before_oldest()
                                            : after_sequence.value_or(owner_.events_.last_sequence());
            if (owner_.streams_.size() > most_streams) {
                finish({grpc::RESOURCE_EXHAUSTED,
                        fmt::format("at most {} clients can watch events", most_streams)});
            } else if (owner_.events_.can_resume_after(position_)) {
                StartSendInitialMetadata();
            }
            advance();
        });
    }

    void advance() {
        if (writing_ || finished_) {
            return;
        }
        if (!owner_.events_.can_resume_after(position_)) {
            finish({grpc::OUT_OF_RANGE,
                    fmt::format("the events after {} are not kept; list the sessions and watch anew",
                                position_)});
        } else if (const auto* event = owner_.events_.next_after(position_)) {
            position_ = event->sequence;
            message_.Clear();
            owner_.encoder_.encode(*event, message_);
            writing_ = true;
            StartWrite(&message_);
        }
    }

    void OnWriteDone(bool sent) override {
        on_loop([this, sent] {
            writing_ = false;
            if (!sent) {
                finish(grpc::Status::CANCELLED);
            }
            advance();
        });
    }

    void OnCancel() override {
        on_loop([this] { finish(grpc::Status::CANCELLED); });
    }

    void OnDone() override {
        on_loop([this] { owner_.streams_.erase(shared_from_this()); });
    }

private:
    template <typename Action>
    void on_loop(Action action) {
        boost::asio::post(owner_.loop_,
                          [self = shared_from_this(), action = std::move(action)] { action(); });
    }

    void finish(const grpc::Status& status) {
        if (!std::exchange(finished_, true)) {
            Finish(status);
        }
    }

    event_streams& owner_;
    std::uint64_t position_ = 0;
    v1::Event message_;
    bool writing_ = false;
    bool finished_ = false;
};

event_streams::event_streams(boost::asio::io_context& loop, event_log& events, const reply_encoder& encoder)
    : loop_(loop), events_(events), encoder_(encoder) {
    events_.on_append([this] {
        for (const auto& each : streams_) {
            each->advance();
        }
    });
}

grpc::ServerWriteReactor<v1::Event>* event_streams::open(std::optional<std::uint64_t> after_sequence) {
    const auto opened = std::make_shared<stream>(*this);
    opened->begin(after_sequence);
    return opened.get();
}

}  // namespace mcrelay::control::api
