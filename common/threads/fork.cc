#include "common/threads/fork.h"

#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include <memory>
#include <set>

namespace kestrelfs {

namespace {

// fork() is a fact of the whole process, so this is too. It is never destroyed.
struct ForkState {
  std::atomic<uint32_t> generation = 1;
  std::mutex mutex;  // Held across fork().
  std::set<int> sockets;
};

ForkState* NewForkState();

// Made at load time: a fork during a lazy initialisation would leave the child waiting for it.
ForkState* const fork_state = NewForkState();

ForkState* NewForkState() {
  pthread_atfork([] { fork_state->mutex.lock(); }, [] { fork_state->mutex.unlock(); },
                 [] {
                   for (const int fd : fork_state->sockets) close(fd);
                   fork_state->sockets.clear();
                   ++fork_state->generation;
                   fork_state->mutex.unlock();
                 });
  return new ForkState;
}

}  // namespace

uint32_t ForkGeneration() { return fork_state->generation.load(std::memory_order_relaxed); }

int OpenPrivateSocket(int family) {
  const std::lock_guard lock(fork_state->mutex);
  const int fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (fd >= 0) fork_state->sockets.insert(fd);
  return fd;
}

void ForgetPrivateSocket(int fd) {
  const std::lock_guard lock(fork_state->mutex);
  fork_state->sockets.erase(fd);
}

NoForkScope::NoForkScope() : lock_(fork_state->mutex) {}

void ForkSafeMutex::lock() {
  const uint32_t generation = ForkGeneration();
  if (generation_.load(std::memory_order_acquire) != generation) {
    const std::lock_guard lock(fork_state->mutex);
    if (generation_ != generation) {
      std::construct_at(&mutex_);
      generation_ = generation;
    }
  }
  mutex_.lock();
}

}  // namespace kestrelfs
