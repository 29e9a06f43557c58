#ifndef KESTRELFS_COMMON_RPC_CHANNEL_H_
#define KESTRELFS_COMMON_RPC_CHANNEL_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/rpc/connector.h"
#include "common/rpc/messages.h"

namespace kestrelfs::rpc {

// One long-lived stream to a server, shared by all threads. Operations that wait for the network
// at the same moment leave in one message. It connects when it has something to send.
//
// It never sends an operation twice. A failure of the network or a passed deadline comes back as a
// result that names the address, with the advice RETRY if the operation never left and UNSURE if
// it did.
class Channel {
 public:
  using Target = rpc::Target;

  // `connector` must outlive the channel. Once it stops, nothing more is delivered. Past `max_ops`
  // unanswered operations, it refuses more with EBUSY.
  Channel(Connector& connector, Target target, size_t max_ops = kMaxChannelOps);
  // Small sends go through `shared`, a channel to an rpc::Router in front of the same MNode. Large
  // ones keep to their own stream, where they neither delay those nor queue for one thread.
  Channel(Connector& connector, Target target, std::shared_ptr<Channel> shared);
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;
  // Fails what is in flight.
  ~Channel();

  // Encodes the operations before it returns, with tags and timeouts of its own.
  void Send(std::span<const IndexedOp> ops, const std::shared_ptr<ResultSink>& sink,
            Instant deadline);

  struct TimedOp {
    Channel* channel;
    IndexedOp op;
    Instant deadline;
  };
  // The same for operations with deadlines of their own, in as few messages as can be.
  static void SendTogether(std::span<const TimedOp> ops, const std::shared_ptr<ResultSink>& sink);

  // Sends an operation whose result does not matter.
  void Notify(const v1::Op& op, Instant deadline);

  // Fails what is in flight. What is sent later takes a new connection.
  void Reconnect();

  // Fails what is in flight, and all that is sent later. Another server has taken over.
  void Retire();

  const std::string& address() const;
  Scheduler& scheduler() const { return scheduler_; }

  // The version of the cluster map that the server's last reply named.
  uint64_t map_version() const;
  // Whether a reply of the last second has said so.
  bool busy() const;

 private:
  Stream& StreamFor(size_t ops) const;

  Scheduler& scheduler_;

  const std::optional<uint32_t> group_;
  const std::shared_ptr<Stream> stream_;
  std::shared_ptr<Channel> shared_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CHANNEL_H_
