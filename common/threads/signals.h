#ifndef KESTRELFS_COMMON_THREADS_SIGNALS_H_
#define KESTRELFS_COMMON_THREADS_SIGNALS_H_

#include <csignal>
#include <initializer_list>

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

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_THREADS_SIGNALS_H_
