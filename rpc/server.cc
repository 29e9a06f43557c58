#include "rpc/server.h"

#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <algorithm>
#include <condition_variable>
#include <map>
#include <mutex>
#include <thread>
#include <vector>

#include "absl/synchronization/mutex.h"
#include "common/limits.h"
#include "common/status.h"
#include "common/strings.h"
#include "common/tuning.h"
#include "rpc/server_stream.h"

namespace kestrelfs::rpc {

namespace {

class GrpcServer final : public Server {
 public:
  GrpcServer(Options options, Service& service) : options_(std::move(options)), service_(service) {}

  absl::Status Listen() {
    grpc::ServerBuilder builder;
    int port = 0;
    builder.AddListeningPort(options_.listen.ToString(), grpc::InsecureServerCredentials(), &port);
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
    AwaitCall();
    const unsigned threads = std::clamp(std::thread::hardware_concurrency() / 2, 1U, 16U);
    for (unsigned i = 0; i < threads; ++i) {
      threads_.emplace_back([this] {
        LetWorkPileUp();
        Poll();
      });
    }
    return absl::OkStatus();
  }

  ~GrpcServer() override {
    if (server_ != nullptr) {
      std::unique_lock lock(mutex_);
      stopping_ = true;
      lock.unlock();
      DropCalls();
      server_->Shutdown(std::chrono::system_clock::now());
      lock.lock();
      all_gone_.wait(lock, [this] { return streams_.empty(); });
    }
    queue_->Shutdown();
    Poll();
    for (std::thread& thread : threads_) thread.join();
  }

  void DropCalls() override {
    std::unique_lock lock(mutex_);
    const auto streams = streams_;
    lock.unlock();
    for (const auto& [key, stream] : streams) stream->Cancel();
  }

  std::string address() const override { return options_.listen.ToString(); }

 private:
  void Poll() {
    void* tag = nullptr;
    bool ok = false;
    while (queue_->Next(&tag, &ok)) (*static_cast<Completion*>(tag))(ok);
  }

  void AwaitCall() {
    next_call_ = std::make_unique<ServerStream::Call>();
    generic_.RequestCall(&next_call_->context, &next_call_->io, queue_.get(), queue_.get(),
                         &on_call_);
  }

  void OnCall(bool ok) {
    std::unique_lock lock(mutex_);
    if (!ok || stopping_) return next_call_.reset();
    grpc::Status refusal;
    if (next_call_->context.method() != options_.method) {
      refusal = {grpc::UNIMPLEMENTED, Cat("this server offers only ", options_.method)};
    } else if (streams_.size() >= kMaxStreams) {
      refusal = {grpc::RESOURCE_EXHAUSTED, Cat("the server has its ", kMaxStreams, " clients")};
    }
    const auto stream = std::make_shared<ServerStream>(
        std::move(next_call_), options_, service_, [this](ServerStream* gone) { Forget(gone); });
    streams_.emplace(stream.get(), stream);
    AwaitCall();
    lock.unlock();
    stream->Start(refusal);
  }

  void Forget(ServerStream* stream) {
    const std::lock_guard lock(mutex_);
    streams_.erase(stream);
    all_gone_.notify_all();
  }

  Options options_;
  Service& service_;
  grpc::AsyncGenericService generic_;
  std::unique_ptr<grpc::ServerCompletionQueue> queue_;
  std::unique_ptr<grpc::Server> server_;
  std::vector<std::thread> threads_;
  Completion on_call_ = [this](bool ok) { OnCall(ok); };

  std::mutex mutex_;
  std::condition_variable all_gone_;
  std::unique_ptr<ServerStream::Call> next_call_;
  std::map<ServerStream*, std::shared_ptr<ServerStream>> streams_;
  bool stopping_ = false;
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
