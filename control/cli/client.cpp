#include "control/cli/client.hpp"

#include <cerrno>
#include <chrono>
#include <cstring>

#include <grpc/support/log.h>
#include <grpcpp/create_channel_posix.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/error.hpp"
#include "control/api/relay.grpc.pb.h"

namespace mcrelay::cli {
namespace {

using stub = v1::Relay::Stub;

constexpr std::chrono::seconds longest_call{30};

std::string explain_connect_error(int code) {
    switch (code) {
    case ENOENT:
        return "the socket is missing; start mcrelayd, or name its socket with --socket";
    case ECONNREFUSED:
        return "connection refused; mcrelayd is not listening there";
    case EACCES:
    case EPERM:
        return "permission denied; run as a user who may write to the socket";
    case EAGAIN:
        return "it is not accepting connections";
    default:
        return std::strerror(code);
    }
}

// Left to connect by itself, gRPC would read the path as a URI and bury the reason for a failure.
int connect_to(const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX};
    if (path.size() >= sizeof address.sun_path) {
        fail(error_kind::invalid_input, "cannot reach mcrelayd at {}: a socket's path is at most {} bytes",
             path, sizeof address.sun_path - 1);
    }
    path.copy(address.sun_path, path.size());
    const int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const timeval patience{.tv_sec = longest_call.count()};
    if (descriptor == -1 ||
        setsockopt(descriptor, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) != 0 ||
        connect(descriptor, reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
        const auto reason = explain_connect_error(errno);
        close(descriptor);
        fail(error_kind::unavailable, "cannot reach mcrelayd at {}: {}", path, reason);
    }
    return descriptor;
}

std::shared_ptr<grpc::Channel> open_channel(const std::string& path) {
    // An error is one line, and it is ours.
    gpr_set_log_function([](gpr_log_func_args*) {});
    google::protobuf::SetLogHandler(nullptr);

    grpc::ChannelArguments options;
    // A full page of sessions with many forks can pass the default of 4 MiB.
    options.SetMaxReceiveMessageSize(-1);
    return grpc::CreateCustomInsecureChannelFromFd("mcrelayd", connect_to(path), options);
}

}  // namespace

struct client::connection {
    std::string path;
    stub relay;

    explicit connection(const std::string& socket_path)
        : path(socket_path), relay(open_channel(socket_path)) {}

    void check(const grpc::Status& status) const {
        if (status.ok()) {
            return;
        }
        const auto code = status.error_code();
        if (code == grpc::DEADLINE_EXCEEDED) {
            fail(error_kind::unavailable, "mcrelayd at {} did not answer within {} s", path,
                 longest_call.count());
        }
        const auto cause = status.error_message().empty()
                               ? fmt::format("gRPC status {}", static_cast<int>(code))
                               : status.error_message();
        // These may come from gRPC itself, whose words do not say what failed.
        const bool from_transport = code == grpc::UNAVAILABLE || code == grpc::CANCELLED;
        if (from_transport || status.error_message().empty()) {
            fail(error_kind::unavailable, "the request to {} failed: {}", path, cause);
        }
        throw error(error_kind::system, cause);
    }

    template <typename Request, typename Reply>
    Reply call(grpc::Status (stub::*method)(grpc::ClientContext*, const Request&, Reply*),
               const Request& request) {
        grpc::ClientContext context;
        context.set_deadline(std::chrono::system_clock::now() + longest_call);
        Reply reply;
        check((relay.*method)(&context, request, &reply));
        return reply;
    }
};

client::client(const std::string& socket_path) : connection_(std::make_unique<connection>(socket_path)) {}

client::~client() = default;

v1::Status client::call(const v1::GetStatusRequest& request) {
    return connection_->call(&stub::GetStatus, request);
}

v1::NegotiationReply client::call(const v1::OfferRequest& request) {
    return connection_->call(&stub::Offer, request);
}

v1::NegotiationReply client::call(const v1::AnswerRequest& request) {
    return connection_->call(&stub::Answer, request);
}

v1::Session client::call(const v1::RollbackRequest& request) {
    return connection_->call(&stub::Rollback, request);
}

v1::NegotiationReply client::call(const v1::AddMemberRequest& request) {
    return connection_->call(&stub::AddMember, request);
}

v1::Session client::call(const v1::RemoveMemberRequest& request) {
    return connection_->call(&stub::RemoveMember, request);
}

v1::NegotiationReply client::call(const v1::PreEstablishRequest& request) {
    return connection_->call(&stub::PreEstablish, request);
}

v1::NegotiationReply client::call(const v1::AttachRequest& request) {
    return connection_->call(&stub::Attach, request);
}

v1::Session client::call(const v1::DetachRequest& request) {
    return connection_->call(&stub::Detach, request);
}

v1::Session client::call(const v1::SetLimitsRequest& request) {
    return connection_->call(&stub::SetLimits, request);
}

v1::Session client::call(const v1::SetPriorityRequest& request) {
    return connection_->call(&stub::SetPriority, request);
}

v1::Status client::call(const v1::PromoteRequest& request) {
    return connection_->call(&stub::Promote, request);
}

v1::Status client::call(const v1::DemoteRequest& request) {
    return connection_->call(&stub::Demote, request);
}

v1::Status client::call(const v1::DrainRequest& request) {
    return connection_->call(&stub::Drain, request);
}

v1::Session client::call(const v1::SetGateRequest& request) {
    return connection_->call(&stub::SetGate, request);
}

v1::Session client::call(const v1::GetSessionRequest& request) {
    return connection_->call(&stub::GetSession, request);
}

v1::ListSessionsReply client::call(const v1::ListSessionsRequest& request) {
    return connection_->call(&stub::ListSessions, request);
}

v1::DeleteSessionReply client::call(const v1::DeleteSessionRequest& request) {
    return connection_->call(&stub::DeleteSession, request);
}

v1::Stats client::call(const v1::GetStatsRequest& request) {
    return connection_->call(&stub::GetStats, request);
}

v1::ListUsageRecordsReply client::call(const v1::ListUsageRecordsRequest& request) {
    return connection_->call(&stub::ListUsageRecords, request);
}

v1::BackupPart client::call(const v1::BackupRequest& request) {
    return connection_->call(&stub::Backup, request);
}

v1::RestartPreview client::call(const v1::PreviewRestartRequest& request) {
    return connection_->call(&stub::PreviewRestart, request);
}

v1::ReloadReply client::call(const v1::ReloadRequest& request) {
    return connection_->call(&stub::Reload, request);
}

v1::Rates client::call(const v1::MeasureRatesRequest& request) {
    return connection_->call(&stub::MeasureRates, request);
}

void client::capture(const v1::CaptureRequest& request,
                     const std::function<void(const v1::CaptureBatch&)>& on_batch) {
    grpc::ClientContext context;
    const auto stream = connection_->relay.Capture(&context, request);
    for (v1::CaptureBatch batch; stream->Read(&batch);) {
        on_batch(batch);
    }
    connection_->check(stream->Finish());
}

void client::watch(const v1::WatchEventsRequest& request, const std::function<void()>& on_subscribed,
                   const std::function<bool(const v1::Event&)>& on_event) {
    grpc::ClientContext context;
    const auto stream = connection_->relay.WatchEvents(&context, request);
    stream->WaitForInitialMetadata();
    on_subscribed();
    for (v1::Event event; stream->Read(&event);) {
        if (!on_event(event)) {
            context.TryCancel();
            return;
        }
    }
    connection_->check(stream->Finish());
    fail(error_kind::unavailable, "mcrelayd at {} ended the stream of events", connection_->path);
}

}  // namespace mcrelay::cli
