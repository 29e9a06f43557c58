#ifndef KESTRELFS_COMMON_RPC_EVENT_LOOP_H_
#define KESTRELFS_COMMON_RPC_EVENT_LOOP_H_

#include <functional>
#include <memory>
#include <thread>

#include "common/base/time.h"
#include "common/rpc/asio_fwd.h"

namespace kestrelfs::rpc {

// A thread that runs an Asio context. It takes no signals.
class EventLoop {
 public:
  EventLoop();
  ~EventLoop();

  // Runs `chore` on the loop again and again, a pause apart. It must not block.
  void Every(Duration pause, std::function<void()> chore);

  // Waits for the running handler. No other runs afterwards.
  void Stop();

  boost::asio::io_context& context() { return *context_; }

 private:
  std::unique_ptr<boost::asio::io_context> context_;
  std::thread thread_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_EVENT_LOOP_H_
