// For tests.
#ifndef KESTRELFS_COMMON_RPC_SERVER_SCRIPTED_SERVER_H_
#define KESTRELFS_COMMON_RPC_SERVER_SCRIPTED_SERVER_H_

#include <deque>
#include <memory>

#include "common/base/mutex.h"
#include "common/base/testing.h"
#include "common/rpc/server/server.h"
#include "common/rpc/test_resources.h"

namespace kestrelfs::rpc {

// A real gRPC server on loopback, whose operations the test answers itself, when it chooses. The
// server's threads only queue them. The test owns it, and calls it from one thread.
class ScriptedServer : private Service {
 public:
  struct Received {
    std::shared_ptr<const Incoming> incoming;
    const v1::Op* op;

    void Answer(const v1::Result& result) const {
      incoming->Answer(*op, result);
      incoming->stream->Flush();
    }
  };

  ScriptedServer()
      : server_(testing::Must(
            Server::Start({&resources_, {"127.0.0.1", 0}, kMNodeMethod, /*group=*/0}, *this))) {}

  std::string address() const { return server_->address(); }
  const security::ChannelCredentialsPtr& credentials() const {
    return resources_.authority.credentials();
  }
  void Stop() { server_.reset(); }

  size_t waiting() {
    const MutexLock lock(mutex_);
    return received_.size();
  }

  // Waits for the next operation.
  Received Next() {
    Require(testing::Eventually([this] { return waiting() > 0; }), "no operation came");
    const MutexLock lock(mutex_);
    Received next = std::move(received_.front());
    received_.pop_front();
    return next;
  }

 private:
  void Handle(const std::shared_ptr<const Incoming>& incoming) override {
    const MutexLock lock(mutex_);
    for (const v1::Op& op : incoming->request->ops()) received_.push_back({incoming, &op});
  }

  uint64_t MapVersion() const override { return 5; }

  TestResources resources_;
  Mutex mutex_;
  std::deque<Received> received_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<Server> server_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_SCRIPTED_SERVER_H_
