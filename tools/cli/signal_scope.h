#ifndef KESTRELFS_TOOLS_CLI_SIGNAL_SCOPE_H_
#define KESTRELFS_TOOLS_CLI_SIGNAL_SCOPE_H_

#include <csignal>

#include "common/base/interrupt.h"

namespace kestrelfs::cli {

inline volatile std::sig_atomic_t caught_signal = 0;

// Ctrl-C and its like then set caught_signal. A second one kills at once.
inline void CatchSignals() {
  struct sigaction action {};
  action.sa_handler = [](int number) { caught_signal = number; };
  action.sa_flags = SA_RESETHAND;
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    struct sigaction before {};
    sigaction(number, nullptr, &before);
    if (before.sa_handler == SIG_DFL) sigaction(number, &action, nullptr);
  }
}

// Lets a transfer clean up after Ctrl-C: LibFS calls on this thread then fail with EINTR, and the
// destructor raises the signal again, which ends the process.
class SignalScope {
 public:
  SignalScope() { CatchSignals(); }
  SignalScope(const SignalScope&) = delete;
  SignalScope& operator=(const SignalScope&) = delete;
  ~SignalScope() {
    if (caught_signal != 0) std::raise(caught_signal);
  }

 private:
  const InterruptScope scope_{[] { return caught_signal != 0; }};
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_SIGNAL_SCOPE_H_
