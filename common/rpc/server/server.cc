#include "common/rpc/server/server.h"

#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <algorithm>
#include <thread>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/synchronization/mutex.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/server/server_stream.h"
#include "common/threads/cond_var.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "common/threads/signals.h"
#include "common/threads/tuning.h"

namespace kestrelfs::rpc {

namespace {

std::shared_ptr<grpc::ServerCredentials> CredentialsOf(const security::Authority& authority) {
  const std::optional<security::TlsFiles>& files = authority.tls_files();
  if (!files) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions tls;
  tls.pem_key_cert_pairs.push_back({files->private_key, files->certificate});
  return grpc::SslServerCredentials(tls);
}

// Takes calls from one completion queue, on a few threads of its own, and gives each a
// ServerStream. It keeps a stream alive until gRPC is done with it, and its destructor waits for
// that.
class GrpcServer final : public Server {
 public:
  GrpcServer(Options options, Service& service) : options_(std::move(options)), service_(service) {}

  absl::Status Listen() {
    grpc::ServerBuilder builder;
    int port = 0;
    builder.AddListeningPort(options_.listen.ToString(),
                             CredentialsOf(options_.resources->authority), &port);
    builder.AddChannelArgument(
        GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS,
        static_cast<int>(std::chrono::milliseconds(kGreetingPatience).count()));
    // So that whoever has no token cannot keep a connection.
    builder.AddChannelArgument(GRPC_ARG_MAX_CONNECTION_IDLE_MS,
                               static_cast<int>(std::chrono::milliseconds(kStallPatience).count()));
    builder.SetResourceQuota(grpc::ResourceQuota().Resize(
        std::max(options_.resources->memory_cap, 4 * kMaxMessageBytes)));
    builder.SetMaxReceiveMessageSize(kMaxMessageBytes);
    // Or a second server could bind the same port and take half of the clients.
    builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
    // A fixed, wide window spares the pings that would size one.
    builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, 4 * kMessageTargetBytes);
    builder.RegisterAsyncGenericService(&generic_);
    queue_ = builder.AddCompletionQueue();
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) {
      return Error(EADDRINUSE, Cat("cannot listen on ", Printable(options_.listen.ToString())));
    }
    options_.listen.port = port;
    MetricsOf(options_).in_use = true;
    watchdog_.emplace(SystemScheduler(), std::chrono::milliseconds(500), [this](const StopSignal&) {
      for (const auto& [key, stream] : Streams()) stream->CancelIfStalled();
    });
    {
      const MutexLock lock(mutex_);
      AwaitCall();
    }
    const unsigned threads = std::clamp(std::thread::hardware_concurrency() / 2, 1U, 16U);
    for (unsigned i = 0; i < threads; ++i) {
      threads_.emplace_back([this] {
        const CrashStack stack;
        LetWorkPileUp();
        Poll();
      });
    }
    return absl::OkStatus();
  }

  ~GrpcServer() override {
    watchdog_.reset();
    delayed_.Stop();
    if (server_ != nullptr) {
      MutexLock lock(mutex_);
      stopping_ = true;
      lock.Unlock();
      DropCalls();
      server_->Shutdown(std::chrono::system_clock::now());
      lock.Lock();
      while (!streams_.empty()) all_gone_.Wait(mutex_);
    }
    queue_->Shutdown();
    Poll();
    for (std::thread& thread : threads_) thread.join();
  }

  void DropCalls() override {
    for (const auto& [key, stream] : Streams()) stream->Cancel();
  }

  std::string address() const override { return options_.listen.ToString(); }

 private:
  std::vector<std::pair<ServerStream*, std::shared_ptr<ServerStream>>> Streams() {
    const MutexLock lock(mutex_);
    return {streams_.begin(), streams_.end()};
  }

  void Poll() {
    void* tag = nullptr;
    bool ok = false;
    while (queue_->Next(&tag, &ok)) (*static_cast<Completion*>(tag))(ok);
  }

  void AwaitCall() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    next_call_ = std::make_unique<ServerStream::Call>();
    generic_.RequestCall(&next_call_->context, &next_call_->io, queue_.get(), queue_.get(),
                         &on_call_);
  }

  void OnCall(bool ok) {
    MutexLock lock(mutex_);
    if (!ok || stopping_) return next_call_.reset();
    grpc::Status refusal;
    if (next_call_->context.method() != options_.method) {
      refusal = {grpc::UNIMPLEMENTED, Cat("this server offers only ", options_.method)};
    }
    const auto stream =
        std::make_shared<ServerStream>(std::move(next_call_), options_, service_, delayed_,
                                       [this](ServerStream* gone) { Forget(gone); });
    streams_.emplace(stream.get(), stream);
    ++MetricsOf(options_).connections;
    AwaitCall();
    lock.Unlock();
    stream->Start(refusal, seats_);
  }

  void Forget(ServerStream* stream) {
    const MutexLock lock(mutex_);
    streams_.erase(stream);
    --MetricsOf(options_).connections;
    all_gone_.NotifyAll();
  }

  Options options_;
  Service& service_;
  Seats seats_{*options_.resources};
  DelayQueue delayed_;
  grpc::AsyncGenericService generic_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  std::unique_ptr<grpc::Server> server_;
  std::vector<std::thread> threads_;
  Completion on_call_ = [this](bool ok) { OnCall(ok); };

  Mutex mutex_;
  CondVar all_gone_{SystemScheduler()};
  std::unique_ptr<ServerStream::Call> next_call_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<ServerStream*, std::shared_ptr<ServerStream>> streams_
      ABSL_GUARDED_BY(mutex_);
  bool stopping_ ABSL_GUARDED_BY(mutex_) = false;
  std::optional<Periodic> watchdog_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Server>> Server::Start(Options options, Service& service) {
  // Debian's Abseil checks every lock for deadlock unless told not to.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  KeepFreedMemory();
  auto server = std::make_unique<GrpcServer>(std::move(options), service);
  KFS_RETURN_IF_ERROR(server->Listen());
  return server;
}

}  // namespace kestrelfs::rpc
