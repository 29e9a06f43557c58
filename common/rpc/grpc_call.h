// The client's side of one bidirectional gRPC call, spoken through nghttp2. gRPC's own runtime
// does not survive fork().
#ifndef KESTRELFS_COMMON_RPC_GRPC_CALL_H_
#define KESTRELFS_COMMON_RPC_GRPC_CALL_H_

#include <memory>
#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "common/base/time.h"
#include "common/rpc/asio_fwd.h"
#include "common/security/channel_credentials.h"

namespace kestrelfs::rpc {

// One connection that carries one call. Whoever starts it shares it with its pending handlers, so
// it goes on until it ends or is abandoned. Use it on its context's thread only.
class GrpcCall {
 public:
  // Supplies and takes the call's messages, on the context's thread.
  class Listener {
   public:
    virtual ~Listener() = default;
    // Appends the next message to `out`, or returns false. Called only when the network can take
    // more, so what is queued meanwhile leaves together.
    virtual bool NextMessage(std::string& out) = 0;
    // An error ends the call.
    virtual absl::Status OnMessage(std::string_view message) = 0;
    // The last call that the listener gets. With EACCES, one side has not trusted the other, and
    // nothing has run.
    virtual void OnEnd(const absl::Status& cause) = 0;
  };

  // The listener must live until OnEnd or Abandon.
  static std::shared_ptr<GrpcCall> Start(boost::asio::io_context& context, std::string address,
                                         std::string method,
                                         security::ChannelCredentialsPtr credentials,
                                         Listener& listener);
  virtual ~GrpcCall() = default;

  // Says that NextMessage has something.
  virtual void Pump() = 0;

  // Call now and then while answers are due, with the time since which they have been. If the
  // connection stays silent, it is sent a ping, and ends unless that is answered.
  virtual void CheckAlive(Instant waiting_since) = 0;

  // Closes the connection without telling the listener.
  virtual void Abandon() = 0;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_GRPC_CALL_H_
