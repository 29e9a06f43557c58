#ifndef KESTRELFS_RPC_SERVER_STREAM_H_
#define KESTRELFS_RPC_SERVER_STREAM_H_

#include <grpcpp/generic/async_generic_service.h>

#include <atomic>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <string>

#include "rpc/server.h"

namespace kestrelfs::rpc {

// What a completion queue's tags point to.
using Completion = std::function<void(bool ok)>;

// The server's side of one call. Invariant: gRPC's objects live exactly until the stream is closed
// and no operation on them is pending, however long others hold the stream.
class ServerStream final : public ReplyStream, public std::enable_shared_from_this<ServerStream> {
 public:
  struct Call {
    grpc::GenericServerContext context;
    grpc::GenericServerAsyncReaderWriter io{&context};
  };

  // `on_gone` is called once gRPC's objects are gone.
  ServerStream(std::unique_ptr<Call> call, const Server::Options& options, Service& service,
               std::function<void(ServerStream*)> on_gone);

  // Serves the call, or ends it with `refusal` if that is an error.
  void Start(const grpc::Status& refusal);
  void Cancel();

  void Add(uint64_t tag, const v1::Result& result) override;
  void Flush() override;
  bool Congested() const override;

 private:
  void OnRead(bool ok);
  std::shared_ptr<const Incoming> TakeIncoming();
  void OnWritten(bool ok);
  void OnFinished();
  grpc::Status Check(const v1::Request* request) const;
  // Starts whatever is now possible, and unlocks.
  void Advance(std::unique_lock<std::mutex>& lock);
  void WriteNext();

  const Server::Options& options_;
  Service& service_;
  const std::function<void(ServerStream*)> on_gone_;
  Completion on_read_ = [this](bool ok) { OnRead(ok); };
  Completion on_written_ = [this](bool ok) { OnWritten(ok); };
  Completion on_finished_ = [this](bool) { OnFinished(); };
  grpc::ByteBuffer input_;

  std::mutex mutex_;
  std::unique_ptr<Call> call_;
  std::deque<std::string> replies_;
  std::atomic<size_t> reply_bytes_ = 0;
  size_t unanswered_ = 0;
  std::atomic<size_t> request_bytes_ =
      0;  // Of the requests that an unanswered operation keeps alive.
  grpc::Status final_status_;
  bool reading_ = false;
  bool writing_ = false;  // Or finishing.
  bool input_ended_ = false;
  bool closed_ = false;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_RPC_SERVER_STREAM_H_
