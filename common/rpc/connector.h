#ifndef KESTRELFS_COMMON_RPC_CONNECTOR_H_
#define KESTRELFS_COMMON_RPC_CONNECTOR_H_

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "common/base/time.h"
#include "common/rpc/messages.h"
#include "common/security/channel_credentials.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::rpc {

// Takes the results of operations. The stream that they were sent on shares in owning it until the
// last has come.
class ResultSink {
 public:
  virtual ~ResultSink() = default;
  // Called once for each operation sent, on any thread. It must not block.
  virtual void Deliver(size_t index, ResultPtr result) = 0;
  // Called after a run of deliveries.
  virtual void Flush() {}
};

struct IndexedOp {
  size_t index;
  const v1::Op* op;
};

// The server at the other end of a stream.
struct Target {
  std::string address;
  std::string_view method;
  security::ChannelCredentialsPtr credentials;
  std::optional<uint64_t> volume;
  std::optional<uint32_t> group;
  // Called on the connector's thread, twice a second, while operations wait and the server is
  // silent.
  std::function<void()> on_stall;
  // It hangs up soon after the last answer. Most clients only ever ask a coordinator for the map.
  bool only_when_used = false;
};

// What carries a Channel's operations. The methods are those of Channel. Thread-safe.
class Stream {
 public:
  virtual ~Stream() = default;

  // Copies the operations, which leave at the next Flush. On a stream that several groups share,
  // each is marked with `group`.
  virtual void Add(std::span<const IndexedOp> ops, const std::shared_ptr<ResultSink>& sink,
                   Instant deadline, std::optional<uint32_t> group) = 0;
  virtual void Flush() = 0;
  virtual void Reconnect() = 0;
  virtual void Close() = 0;

  virtual const std::string& address() const = 0;
  virtual uint64_t map_version() const = 0;
  virtual bool busy() const = 0;
};

// The caller's side of the network: it opens streams, and has one thread that delivers their
// results. It outlives its channels, and its owner stops it before destroying what their sinks use.
// Thread-safe.
class Connector {
 public:
  virtual ~Connector() = default;

  virtual std::shared_ptr<Stream> Open(Target target, size_t max_ops) = 0;

  // Runs `chore` on its thread again and again, a pause apart. It must not block.
  virtual void Every(Duration pause, std::function<void()> chore) = 0;

  // Waits for the running delivery or chore. No other runs afterwards.
  virtual void Stop() = 0;

  // By whose clock the deadlines go.
  virtual Scheduler& scheduler() = 0;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CONNECTOR_H_
