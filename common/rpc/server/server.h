#ifndef KESTRELFS_COMMON_RPC_SERVER_SERVER_H_
#define KESTRELFS_COMMON_RPC_SERVER_SERVER_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/rpc/messages.h"
#include "common/rpc/server_resources.h"

namespace kestrelfs::rpc {

// The way back to one caller. Thread-safe, and harmless to use after the caller or the server
// has gone.
class ReplyStream {
 public:
  virtual ~ReplyStream() = default;

  virtual void Add(uint64_t tag, const v1::Result& result) = 0;

  // Sends what was added.
  virtual void Flush() = 0;

  // Whether so much is unsent that the operation should not add a large result.
  virtual bool Congested(const v1::Op& op) const = 0;
};

// One request, as a service gets it. The service shares in owning it until it has answered. The
// request's memory counts against the caller's limits for as long as this lives.
struct Incoming {
  // Call exactly once for each operation, and flush the stream after a run of them.
  void Answer(const v1::Op& op, const v1::Result& result) const {
    if (metrics != nullptr)
      metrics->Note(op.kind_case(), Now() - received, 1, result.error() == 0 ? 0 : 1);
    stream->Add(op.tag(), result);
  }

  std::shared_ptr<const v1::Request> request;
  // Those of the request's operations that are for this service.
  std::vector<const v1::Op*> ops;
  std::shared_ptr<ReplyStream> stream;
  Instant received;
  RoleMetrics* metrics = nullptr;  // Null unless operations are timed.
};

// What a Server passes operations to. It outlives the server, whose threads call it concurrently.
class Service {
 public:
  virtual ~Service() = default;
  // Must not wait on the network. It may answer later, from any thread.
  virtual void Handle(const std::shared_ptr<const Incoming>& incoming) = 0;
  // This and Busy are called for each reply, under the stream's lock. They must not use a stream,
  // or take a lock that is held while one is used.
  virtual uint64_t MapVersion() const = 0;
  // Whether callers should take reads to its other replicas.
  virtual bool Busy() const { return false; }
};

// A gRPC server for one streaming method. It screens each operation against its caller's token, and
// stops reading from a caller that has too much in progress or does not take its replies.
// Thread-safe, but its own threads must not destroy it.
class Server {
 public:
  struct Options {
    ServerResources* resources = nullptr;
    Address listen;
    std::string_view method;
    std::optional<uint32_t> group;
  };

  // `service`, and what the options point to, must outlive the result. EADDRINUSE if it cannot
  // listen.
  static absl::StatusOr<std::unique_ptr<Server>> Start(Options options, Service& service);

  // Ends all calls. The service is not used afterwards.
  virtual ~Server() = default;

  // Ends the calls in progress, whose callers then try again.
  virtual void DropCalls() = 0;

  // With the port that was chosen.
  virtual std::string address() const = 0;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_SERVER_H_
