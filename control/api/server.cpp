#include "control/api/server.hpp"

#include <array>
#include <atomic>

#include <boost/asio/co_spawn.hpp>
#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <grpcpp/server_posix.h>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/api/capture_streams.hpp"
#include "control/api/doorway.hpp"
#include "control/api/event_streams.hpp"
#include "control/api/relay.grpc.pb.h"
#include "control/api/replies.hpp"
#include "control/api/requests.hpp"
#include "control/service/sip_refusal.hpp"

namespace mcrelay::control::api {
namespace {

constexpr int largest_request = 128 * 1024;
constexpr int most_requests_at_once = 4096;
// Each open reflection call has a thread.
constexpr int most_threads = 16;
constexpr milliseconds between_health_checks{100};
// gRPC receives a whole request before it looks at the size. Beyond this it cancels calls.
constexpr std::size_t most_buffered_bytes = 128U << 20U;

// In the order of error_kind.
constexpr std::array<grpc::StatusCode, 9> outcomes{
    grpc::INVALID_ARGUMENT,   grpc::NOT_FOUND,           grpc::ALREADY_EXISTS,
    grpc::RESOURCE_EXHAUSTED, grpc::FAILED_PRECONDITION, grpc::UNIMPLEMENTED,
    grpc::PERMISSION_DENIED,  grpc::UNAVAILABLE,         grpc::INTERNAL};
static_assert(outcomes.size() == static_cast<std::size_t>(error_kind::system) + 1);

error error_in(const std::exception_ptr& thrown) {
    try {
        std::rethrow_exception(thrown);
    } catch (const error& refusal) {
        return refusal;
    } catch (const std::exception& fault) {
        log::error("a request failed unexpectedly: {}", fault.what());
        return {error_kind::system, fault.what()};
    }
}

grpc::Status status_for(const error& failure) {
    return {outcomes[static_cast<std::size_t>(failure.kind())], printable(failure.what())};
}

void add_sip_refusal(const error& failure, grpc::CallbackServerContext& call) {
    const auto refusal = sip_refusal_for(failure);
    call.AddTrailingMetadata("sip-status", std::to_string(refusal.status));
    if (!refusal.warning.empty()) {
        call.AddTrailingMetadata("sip-warning", refusal.warning);
    }
    if (refusal.retry_after_seconds != 0) {
        call.AddTrailingMetadata("retry-after", std::to_string(refusal.retry_after_seconds));
    }
}

}  // namespace

class server::service final : public v1::Relay::CallbackService {
    using context = grpc::CallbackServerContext;
    using reactor = grpc::ServerUnaryReactor;

public:
    service(boost::asio::io_context& loop, const config& settings, relay& core, request_observer observer)
        : loop_(loop),
          core_(core),
          observer_(std::move(observer)),
          encoder_(settings),
          streams_(loop, core.events(), encoder_),
          captures_(loop, core,
                    [](const std::exception_ptr& thrown) { return status_for(error_in(thrown)); }),
          health_timer_(loop) {}

    std::unique_ptr<grpc::Server> listener;
    std::optional<doorway> entrance;

    void follow_readiness() {
        if (const bool is_ready = core_.is_ready(); std::exchange(was_ready_, is_ready) != is_ready) {
            for (const char* name : {"", v1::Relay::service_full_name()}) {
                listener->GetHealthCheckService()->SetServingStatus(name, is_ready);
            }
        }
        health_timer_.expires_after(between_health_checks);
        health_timer_.async_wait([this](auto cancelled) {
            if (!cancelled) {
                follow_readiness();
            }
        });
    }

    reactor* GetStatus(context* call, const v1::GetStatusRequest* /*request*/, v1::Status* reply) override {
        return serve("GetStatus", call, reply, [this] { return core_.state(); });
    }

    reactor* Offer(context* call, const v1::OfferRequest* request, v1::NegotiationReply* reply) override {
        return serve("Offer", call, reply, [this, request] { return core_.offer(decode(*request)); });
    }

    reactor* Answer(context* call, const v1::AnswerRequest* request, v1::NegotiationReply* reply) override {
        return serve("Answer", call, reply, [this, request] { return core_.answer(decode(*request)); });
    }

    reactor* Rollback(context* call, const v1::RollbackRequest* request, v1::Session* reply) override {
        return serve("Rollback", call, reply,
                     [this, request] { return core_.roll_back(decode(request->session())); });
    }

    reactor* AddMember(context* call, const v1::AddMemberRequest* request,
                       v1::NegotiationReply* reply) override {
        return serve("AddMember", call, reply,
                     [this, request] { return core_.add_member(decode(*request)); });
    }

    reactor* RemoveMember(context* call, const v1::RemoveMemberRequest* request,
                          v1::Session* reply) override {
        return serve("RemoveMember", call, reply, [this, request] {
            return core_.remove_member(decode(request->session()), request->member());
        });
    }

    reactor* PreEstablish(context* call, const v1::PreEstablishRequest* request,
                          v1::NegotiationReply* reply) override {
        return serve("PreEstablish", call, reply,
                     [this, request] { return core_.pre_establish(decode(*request)); });
    }

    reactor* Attach(context* call, const v1::AttachRequest* request, v1::NegotiationReply* reply) override {
        return serve("Attach", call, reply, [this, request] { return core_.attach(decode(*request)); });
    }

    reactor* Detach(context* call, const v1::DetachRequest* request, v1::Session* reply) override {
        return serve("Detach", call, reply, [this, request] { return core_.detach(decode(request->leg())); });
    }

    reactor* SetLimits(context* call, const v1::SetLimitsRequest* request, v1::Session* reply) override {
        return serve("SetLimits", call, reply, [this, request] {
            return core_.set_terms(decode(request->session()), decode(request->limits()), std::nullopt);
        });
    }

    reactor* SetPriority(context* call, const v1::SetPriorityRequest* request, v1::Session* reply) override {
        return serve("SetPriority", call, reply, [this, request] {
            return core_.set_terms(decode(request->session()), {}, decode(*request));
        });
    }

    reactor* Drain(context* call, const v1::DrainRequest* request, v1::Status* reply) override {
        return serve("Drain", call, reply, [this, request] { return core_.drain(!request->cancel()); });
    }

    reactor* Promote(context* call, const v1::PromoteRequest* /*request*/, v1::Status* reply) override {
        return serve("Promote", call, reply, [this] { return core_.set_active(true); });
    }

    reactor* Demote(context* call, const v1::DemoteRequest* /*request*/, v1::Status* reply) override {
        return serve("Demote", call, reply, [this] { return core_.set_active(false); });
    }

    reactor* SetGate(context* call, const v1::SetGateRequest* request, v1::Session* reply) override {
        return serve("SetGate", call, reply, [this, request] {
            return core_.set_gates(decode(request->session()), decode(*request));
        });
    }

    reactor* GetSession(context* call, const v1::GetSessionRequest* request, v1::Session* reply) override {
        return serve("GetSession", call, reply,
                     [this, request] { return core_.diagnose(decode(request->session())); });
    }

    reactor* ListSessions(context* call, const v1::ListSessionsRequest* request,
                          v1::ListSessionsReply* reply) override {
        return serve("ListSessions", call, reply, [this, request] {
            return core_.list(decode(*request), page_start_of(*request), page_size_of(*request));
        });
    }

    reactor* DeleteSession(context* call, const v1::DeleteSessionRequest* request,
                           v1::DeleteSessionReply* reply) override {
        return serve("DeleteSession", call, reply,
                     [this, request] { return core_.remove(decode(request->session())); });
    }

    reactor* GetStats(context* call, const v1::GetStatsRequest* /*request*/, v1::Stats* reply) override {
        return serve("GetStats", call, reply, [this] { return core_.state(); });
    }

    reactor* ListUsageRecords(context* call, const v1::ListUsageRecordsRequest* request,
                              v1::ListUsageRecordsReply* reply) override {
        return serve("ListUsageRecords", call, reply,
                     [this, request] { return core_.read_usage(decode(*request)); });
    }

    reactor* Backup(context* call, const v1::BackupRequest* request, v1::BackupPart* reply) override {
        return serve("Backup", call, reply, [this, request] { return core_.read_backup(decode(*request)); });
    }

    reactor* PreviewRestart(context* call, const v1::PreviewRestartRequest* request,
                            v1::RestartPreview* reply) override {
        return serve("PreviewRestart", call, reply,
                     [this, request] { return core_.preview_restart(decode(*request)); });
    }

    reactor* Reload(context* call, const v1::ReloadRequest* /*request*/, v1::ReloadReply* reply) override {
        return serve("Reload", call, reply, [this] { return core_.reload(); });
    }

    reactor* MeasureRates(context* call, const v1::MeasureRatesRequest* request, v1::Rates* reply) override {
        return serve("MeasureRates", call, reply, [this, call, request] {
            return core_.measure_rates(decode(*request, [call] { return call->IsCancelled(); }));
        });
    }

    grpc::ServerWriteReactor<v1::CaptureBatch>* Capture(context* /*call*/,
                                                        const v1::CaptureRequest* request) override {
        return captures_.open(*request);
    }

    grpc::ServerWriteReactor<v1::Event>* WatchEvents(context* /*call*/,
                                                     const v1::WatchEventsRequest* request) override {
        return streams_.open(request->has_after_sequence() ? std::optional(request->after_sequence())
                                                           : std::nullopt);
    }

private:
    template <typename Reply, typename Start>
    awaitable<void> run(Reply* reply, Start start) {
        if (in_progress_ > most_requests_at_once) {
            fail(error_kind::no_capacity, "over {} requests are in progress", most_requests_at_once);
        }
        auto result = co_await start();
        encoder_.encode(std::move(result), *reply);
    }

    template <typename Reply, typename Start>
    reactor* serve(std::string_view method, context* call, Reply* reply, Start start) {
        return spawn(method, call, run(reply, std::move(start)));
    }

    reactor* spawn(std::string_view method, context* whole, awaitable<void> work) {
        reactor* call = whole->DefaultReactor();
        ++in_progress_;
        const auto finish = [this, method, whole, call,
                             began = monotonic_clock::now()](const std::exception_ptr& thrown) {
            --in_progress_;
            if (!thrown) {
                observer_(method, "ok", monotonic_clock::now() - began);
                call->Finish(grpc::Status::OK);
                return;
            }
            const auto failure = error_in(thrown);
            log::debug("{} failed: {}", method, loggable(failure));
            observer_(method, status_name(failure.kind()), monotonic_clock::now() - began);
            add_sip_refusal(failure, *whole);
            call->Finish(status_for(failure));
        };
        boost::asio::co_spawn(loop_, std::move(work), finish);
        return call;
    }

    boost::asio::io_context& loop_;
    relay& core_;
    request_observer observer_;
    reply_encoder encoder_;
    event_streams streams_;
    capture_streams captures_;
    boost::asio::steady_timer health_timer_;
    std::optional<bool> was_ready_;
    std::atomic<int> in_progress_{0};
};

server::server(boost::asio::io_context& loop, const config& settings, relay& core, request_observer observer)
    : service_(std::make_unique<service>(loop, settings, core, std::move(observer))) {
    gpr_set_log_function([](gpr_log_func_args* line) { log::warning("gRPC: {}", line->message); });
    grpc::EnableDefaultHealthCheckService(true);
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
    grpc::ServerBuilder builder;
    builder.SetResourceQuota(grpc::ResourceQuota().SetMaxThreads(most_threads).Resize(most_buffered_bytes));
    // gRPC would unpack 128 KiB into 128 MiB before it looked at the size.
    builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_DEFLATE, false);
    builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_GZIP, false);
    builder.SetMaxReceiveMessageSize(largest_request);
    builder.RegisterService(service_.get());
    service_->listener = builder.BuildAndStart();
    if (!service_->listener) {
        fail(error_kind::system, "gRPC did not start; its own message is in the log above");
    }
    service_->follow_readiness();
    service_->entrance.emplace(settings.control_socket(), [this](int socket) {
        grpc::AddInsecureChannelFromFd(service_->listener.get(), socket);
    });
}

server::~server() {
    // Each before what it calls.
    service_->entrance.reset();
    service_->listener.reset();
}

void server::stop() {
    service_->entrance.reset();
    // Event streams never end by themselves, so they are cancelled after a moment.
    service_->listener->Shutdown(std::chrono::system_clock::now() + milliseconds(200));
}

}  // namespace mcrelay::control::api
