#ifndef KESTRELFS_COMMON_RPC_DIALER_H_
#define KESTRELFS_COMMON_RPC_DIALER_H_

#include <boost/asio/steady_timer.hpp>
#include <list>
#include <memory>
#include <string>

#include "absl/status/status.h"
#include "common/rpc/socket.h"

namespace kestrelfs::rpc {

// Makes one connection to a host. An address that is slow to answer stays in the race while the
// next is tried. Its Socket and its attempts share it, on the Socket's thread.
class Dialer : public std::enable_shared_from_this<Dialer> {
 public:
  using Tcp = Socket::Tcp;

  explicit Dialer(const boost::asio::any_io_executor& executor) : wake_(executor) {}
  ~Dialer() { CloseAttempts(); }

  // Call once. `connected` must be closed.
  Task<absl::Status> Dial(std::string host, uint16_t port, Tcp::socket& connected);

  // Makes Dial end with ECONNABORTED.
  void Abort();

 private:
  void Attempt(const Tcp::endpoint& endpoint);
  void CloseAttempts();

  boost::asio::steady_timer wake_;  // Cancelled when an attempt ends.
  std::list<Tcp::socket> attempts_;
  size_t unanswered_ = 0;
  Tcp::socket* winner_ = nullptr;
  int error_ = EHOSTUNREACH;
  bool aborted_ = false;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_DIALER_H_
