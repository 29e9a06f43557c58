#ifndef KESTRELFS_COMMON_RPC_EVENT_LOOP_H_
#define KESTRELFS_COMMON_RPC_EVENT_LOOP_H_

#include <functional>
#include <memory>
#include <thread>

#include "common/base/time.h"
#include "common/rpc/asio_fwd.h"
#include "common/rpc/connector.h"

namespace kestrelfs::rpc {

// A thread that runs an Asio context, and the Connector for real sockets. The thread takes no
// signals. Any thread may open streams or post work, but only the owner stops it, and never from
// the loop's own thread.
class EventLoop final : public Connector {
 public:
  EventLoop();
  ~EventLoop() override;

  std::shared_ptr<Stream> Open(Target target, size_t max_ops) override;
  void Every(Duration pause, std::function<void()> chore) override;
  // Runs the chore once, on the loop's thread, unless the loop has stopped by then.
  void After(Duration pause, std::function<void()> chore);
  void Stop() override;
  Scheduler& scheduler() override { return SystemScheduler(); }

  boost::asio::io_context& context() { return *context_; }

 private:
  std::unique_ptr<boost::asio::io_context> context_;
  std::thread thread_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_EVENT_LOOP_H_
