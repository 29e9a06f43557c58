// The server's side of one gRPC call.
//
// clang-format off
// Invariants:
//  - gRPC's objects live exactly until the stream is closed and no operation on them is pending.
//  - The stream itself may live longer, and then drops what is added to it.
// clang-format on
#ifndef KESTRELFS_COMMON_RPC_SERVER_SERVER_STREAM_H_
#define KESTRELFS_COMMON_RPC_SERVER_SERVER_STREAM_H_

#include <grpcpp/generic/async_generic_service.h>

#include <atomic>
#include <deque>
#include <functional>
#include <memory>
#include <string>

#include "common/base/mutex.h"
#include "common/rpc/server/delay_queue.h"
#include "common/rpc/server/seats.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::rpc {

// What a completion queue's tags point to.
using Completion = std::function<void(bool ok)>;

inline RoleMetrics& MetricsOf(const Server::Options& options) {
  return options.method == kMNodeMethod ? options.resources->mnode : options.resources->coordinator;
}

// Reads one caller's requests, and writes the replies. Its server shares it with every Incoming
// that it has made. Completions come on the server's threads, and answers on any. Thread-safe.
class ServerStream final : public ReplyStream, public std::enable_shared_from_this<ServerStream> {
 public:
  struct Call {
    grpc::GenericServerContext context;
    grpc::GenericServerAsyncReaderWriter io{&context};
  };

  // `on_gone` is called once gRPC's objects are gone.
  ServerStream(std::unique_ptr<Call> call, const Server::Options& options, Service& service,
               DelayQueue& delayed, std::function<void(ServerStream*)> on_gone);

  // Serves the call, unless `refusal` is an error, the caller's token is no good, or it gets no
  // seat.
  void Start(const grpc::Status& refusal, Seats& seats);
  void Cancel();
  // Gives up on a caller that leaves its replies untaken.
  void CancelIfStalled();

  void Add(uint64_t tag, const v1::Result& result) override;
  void Flush() override;
  bool Congested(const v1::Op& op) const override;

 private:
  void OnRead(bool ok);
  grpc::Status Authenticate() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  grpc::Status TakeSeat(Seats& seats) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void OpenAccount() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // `size` is the memory that it takes.
  grpc::Status TakeRequest(std::shared_ptr<v1::Request>& request, size_t& size);
  // Answers the operations that may not run, and passes the others on.
  void Dispatch(const std::shared_ptr<v1::Request>& request, size_t size);
  // Passes the operations on when it is their token's turn.
  void AwaitTurn(const std::shared_ptr<Incoming>& incoming);
  void Refuse(const v1::Op& op, const absl::Status& cause, v1::Result::Advice advice);
  // Whether it has more than its share, of memory that is short.
  bool IsGreedy() const;
  void CountReplyBytes(ptrdiff_t change);
  void OnWritten(bool ok);
  void OnFinished();
  // Starts whatever is now possible. It may call on_gone_, once it has unlocked.
  void AdvanceAndUnlock() ABSL_UNLOCK_FUNCTION(mutex_);
  void WriteNext() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const Server::Options& options_;
  ServerResources& resources_;
  RoleMetrics& metrics_;
  Service& service_;
  DelayQueue& delayed_;
  // Start sets these two, before the first read. A server has no account.
  v1::Claims claims_;
  ClientAccounts::Admission admission_;
  const std::function<void(ServerStream*)> on_gone_;
  Completion on_read_ = [this](bool ok) { OnRead(ok); };
  Completion on_written_ = [this](bool ok) { OnWritten(ok); };
  Completion on_finished_ = [this](bool) { OnFinished(); };
  grpc::ByteBuffer input_;               // It belongs to the one read that is pending.
  std::atomic<size_t> reply_bytes_ = 0;  // Of replies_.
  // Of the requests that an unanswered operation keeps alive.
  std::atomic<size_t> request_bytes_ = 0;

  Mutex mutex_;
  std::unique_ptr<Call> call_ ABSL_GUARDED_BY(mutex_);
  std::atomic<size_t>* seat_ ABSL_GUARDED_BY(mutex_) = nullptr;
  std::deque<std::string> replies_ ABSL_GUARDED_BY(mutex_);
  size_t unanswered_ ABSL_GUARDED_BY(mutex_) = 0;
  grpc::Status final_status_ ABSL_GUARDED_BY(mutex_);
  Instant write_started_ ABSL_GUARDED_BY(mutex_);
  bool started_ ABSL_GUARDED_BY(mutex_) = false;
  bool reading_ ABSL_GUARDED_BY(mutex_) = false;
  bool writing_ ABSL_GUARDED_BY(mutex_) = false;  // Or finishing.
  bool input_ended_ ABSL_GUARDED_BY(mutex_) = false;
  bool closed_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_SERVER_STREAM_H_
