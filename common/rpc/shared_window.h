// Memory through which a data node hands blobs to a client on its own machine.
//
// clang-format off
// Invariants:
//  - A window belongs to one connection, and holds only bytes that its token may read.
//  - It is sealed, so neither end can make the other fault by shrinking it.
//  - Only the window crosses the Unix socket. Tokens and frames stay on the connection.
//  - A client takes only a window that comes with the secret which it has sent on that connection.
// clang-format on
#ifndef KESTRELFS_COMMON_RPC_SHARED_WINDOW_H_
#define KESTRELFS_COMMON_RPC_SHARED_WINDOW_H_

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "common/base/limits.h"

namespace kestrelfs::rpc {

// One end's mapping of the memory. Its connection owns it. A forked child does not inherit it.
class SharedWindow {
 public:
  static constexpr size_t kSlots = 2;
  static constexpr size_t kSlotBytes = 1 * kMiB;

  // For the data node: makes the memory, and sends it to the invitation's socket. Null if that is
  // not on this machine.
  static std::unique_ptr<SharedWindow> Offer(std::string_view invitation);

  SharedWindow(const SharedWindow&) = delete;
  SharedWindow& operator=(const SharedWindow&) = delete;
  ~SharedWindow();

  // Where part `number` of a reply goes. Only the data node may write to it.
  std::span<char> Slot(size_t number) const {
    return {memory_ + number % kSlots * kSlotBytes, kSlotBytes};
  }

  // For the data node, once the client has done with it: frees the pages, which a mapping of the
  // client's would otherwise keep on the data node's account.
  void Discard() const;

 private:
  friend class WindowInvitation;

  explicit SharedWindow(char* memory) : memory_(memory) {}
  static std::unique_ptr<SharedWindow> Map(int fd, int protection);

  char* const memory_;
};

// A client's Unix socket, on which it awaits one window. It lives on the stack of the connection's
// coroutine.
class WindowInvitation {
 public:
  static constexpr size_t kBytes = 32;

  WindowInvitation();
  WindowInvitation(const WindowInvitation&) = delete;
  WindowInvitation& operator=(const WindowInvitation&) = delete;
  ~WindowInvitation();

  // What to tell the data node: the socket's name, and a secret. Empty if there is no socket.
  const std::string& text() const { return text_; }

  // Call once the data node has said that it has sent the window. Null if it has not come.
  std::unique_ptr<SharedWindow> Accept() const;

 private:
  const int socket_;
  std::string text_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SHARED_WINDOW_H_
