#ifndef KESTRELFS_COMMON_THREADS_SIGNALS_H_
#define KESTRELFS_COMMON_THREADS_SIGNALS_H_

#include <csignal>
#include <cstddef>
#include <initializer_list>
#include <memory>

namespace kestrelfs {

// Keeps the process's signals away from this thread, and returns its previous mask. The signals of
// a fault stay open: a blocked one would end the process without running its crash handler.
inline sigset_t BlockOutsideSignals() {
  sigset_t blocked;
  sigset_t previous;
  sigfillset(&blocked);
  for (const int fault : {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGABRT})
    sigdelset(&blocked, fault);
  pthread_sigmask(SIG_BLOCK, &blocked, &previous);
  return previous;
}

// Gives its thread's crash handler a stack of its own. An overflow of the thread's would otherwise
// end the process without a word. It lives on that thread.
class CrashStack {
 public:
  CrashStack() {
    stack_t present{};
    if (sigaltstack(nullptr, &present) != 0 || (present.ss_flags & SS_DISABLE) == 0) return;
    constexpr size_t kBytes = 96 << 10;
    memory_ = std::make_unique_for_overwrite<char[]>(kBytes);
    const stack_t own{.ss_sp = memory_.get(), .ss_size = kBytes};
    sigaltstack(&own, nullptr);
  }
  ~CrashStack() {
    const stack_t none{.ss_flags = SS_DISABLE};
    if (memory_ != nullptr) sigaltstack(&none, nullptr);
  }

 private:
  std::unique_ptr<char[]> memory_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_SIGNALS_H_
