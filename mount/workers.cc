#include "mount/workers.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <array>
#include <condition_variable>
#include <csignal>
#include <mutex>
#include <thread>
#include <vector>

#include "common/limits.h"
#include "common/status.h"
#include "common/time.h"
#include "common/tuning.h"

namespace kestrelfs::mount {

namespace {

// A program that is answered from memory asks again within this time, which is less than a sleep
// and a wake-up take.
constexpr std::chrono::microseconds kSpinTime{50};

bool MayBeQuick(const fuse_buf& request) {
  switch (static_cast<const fuse_in_header*>(request.mem)->opcode) {
    case FUSE_OPEN:
    case FUSE_FLUSH:
    case FUSE_RELEASE:
    case FUSE_GETATTR:
    case FUSE_GETXATTR:
    case FUSE_OPENDIR:
    case FUSE_RELEASEDIR:
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
      return true;
    default:
      return false;
  }
}

class Workers {
 public:
  explicit Workers(fuse_session* session) : session_(session) {}
  ~Workers() { close(stop_fd_); }

  absl::Status Run() {
    const int fd = fuse_session_fd(session_);
    if (stop_fd_ < 0 || fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK) != 0)
      return SystemError("cannot start the mount's threads");
    std::unique_lock lock(mutex_);
    Call();
    // A signal handler can only set the session's flag.
    while (!stopping_ && fuse_session_exited(session_) == 0)
      stopped_.wait_for(lock, std::chrono::milliseconds(100));
    stopping_ = true;
    lock.unlock();
    called_.notify_all();
    eventfd_write(stop_fd_, 1);
    for (std::thread& thread : threads_) thread.join();
    return failure_;
  }

  static void StopReading() {
    Workers* const workers = std::exchange(reader_of, nullptr);
    if (workers == nullptr) return;
    std::unique_lock lock(workers->mutex_);
    ++workers->waiting_;
    if (--workers->readers_ > 0 || !workers->Call()) return;
    lock.unlock();
    workers->called_.notify_one();
  }

 private:
  // Makes another thread a reader, and returns whether that one sleeps. Needs mutex_.
  bool Call() {
    if (stopping_ || (sleepers_ == 0 && threads_.size() == kMaxMountThreads)) return false;
    ++readers_;
    if (sleepers_ == 0) {
      threads_.emplace_back([this] { Work(); });
      return false;
    }
    --sleepers_;
    ++calls_;
    return true;
  }

  void Work() {
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, nullptr);
    LetWorkPileUp();
    fuse_buf request{};
    int size = 0;
    for (Instant spin_until; !stopping_;) {
      size = fuse_session_receive_buf(session_, &request);
      if (size > 0) {
        spin_until = Process(request) ? Now() + kSpinTime : Instant();
      } else if (size != -EAGAIN && size != -EINTR) {
        break;
      } else if (waiting_ > 0 || readers_ > 1 || Now() > spin_until) {
        Rest();
      }
    }
    std::free(request.mem);
    const std::lock_guard lock(mutex_);
    if (size < 0 && !stopping_)
      failure_ = Annotate(Error(-size), "the connection to the kernel failed");
    stopping_ = true;
    stopped_.notify_one();
  }

  // Returns whether it was quick.
  bool Process(const fuse_buf& request) {
    reader_of = this;
    if (!MayBeQuick(request)) StopReading();
    fuse_session_process_buf(session_, &request);
    if (reader_of != nullptr) return true;
    const std::lock_guard lock(mutex_);
    --waiting_;
    ++readers_;
    return false;
  }

  // The last reader watches the kernel, and the others sleep until they are called.
  void Rest() {
    std::unique_lock lock(mutex_);
    if (readers_ == 1) {
      lock.unlock();
      std::array<pollfd, 2> watched = {{{fuse_session_fd(session_), POLLIN}, {stop_fd_, POLLIN}}};
      poll(watched.data(), watched.size(), -1);
      return;
    }
    --readers_;
    ++sleepers_;
    called_.wait(lock, [this] { return stopping_ || calls_ > 0; });
    --calls_;
  }

  static inline thread_local Workers* reader_of = nullptr;

  fuse_session* const session_;
  const int stop_fd_ = eventfd(0, EFD_CLOEXEC);
  std::mutex mutex_;
  std::condition_variable called_;
  std::condition_variable stopped_;
  std::vector<std::thread> threads_;
  // These change under mutex_.
  std::atomic<int> readers_ = 0;
  std::atomic<int> waiting_ = 0;
  std::atomic<bool> stopping_ = false;
  int sleepers_ = 0;
  int calls_ = 0;
  absl::Status failure_;
};

}  // namespace

absl::Status RunWorkers(fuse_session* session) { return Workers(session).Run(); }

void AboutToWait() { Workers::StopReading(); }

}  // namespace kestrelfs::mount
