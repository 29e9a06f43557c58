#include "frontends/mount/workers.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <semaphore.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <array>
#include <deque>
#include <thread>
#include <utility>
#include <vector>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"
#include "common/threads/signals.h"
#include "common/threads/tuning.h"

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

// A thread, and what it sleeps on while it is not needed.
struct Worker {
  Worker() { sem_init(&called, 0, 0); }
  ~Worker() { sem_destroy(&called); }

  sem_t called;
  std::thread thread;
};

// The threads that answer the kernel. Each is a reader, which takes requests, or is waiting inside
// a request, or is asleep. It lives on the stack of RunWorkers, whose thread only starts the first
// worker and joins them all.
class Workers {
 public:
  Workers(fuse_session* session, bool all_may_be_quick)
      : session_(session), all_may_be_quick_(all_may_be_quick) {}
  ~Workers() { close(stop_fd_); }

  absl::Status Run() {
    const int fd = fuse_session_fd(session_);
    if (stop_fd_ < 0 || fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK) != 0)
      return SystemError("cannot start the mount's threads");
    MutexLock lock(mutex_);
    AddReader();
    // A signal handler can only set the session's flag.
    while (!stopping_ && fuse_session_exited(session_) == 0)
      stopped_.WaitUntil(mutex_, Now() + std::chrono::milliseconds(100));
    stopping_ = true;
    lock.Unlock();
    return Join();
  }

  // If this thread is a reader, counts it as waiting, and lets another read if it was the last.
  static void StopReading() {
    Workers* const workers = std::exchange(reader_of, nullptr);
    if (workers == nullptr) return;
    MutexLock lock(workers->mutex_);
    ++workers->waiting_;
    Worker* const sleeper = --workers->readers_ > 0 ? nullptr : workers->AddReader();
    lock.Unlock();
    if (sleeper != nullptr) sem_post(&sleeper->called);
  }

 private:
  // It takes no lock, since workers_ and failure_ no longer change once stopping_ is set.
  absl::Status Join() ABSL_NO_THREAD_SAFETY_ANALYSIS {
    for (Worker& worker : workers_) sem_post(&worker.called);
    eventfd_write(stop_fd_, 1);
    for (Worker& worker : workers_) worker.thread.join();
    return failure_;
  }

  // Makes another thread a reader, and returns it if it sleeps.
  Worker* AddReader() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    if (stopping_ || (sleepers_.empty() && workers_.size() == kMaxMountThreads)) return nullptr;
    ++readers_;
    if (sleepers_.empty()) {
      Worker& added = workers_.emplace_back();
      added.thread = std::thread([this, &added] { Work(added); });
      return nullptr;
    }
    // The last to fall asleep has most of its memory in the processor's caches.
    Worker* const sleeper = sleepers_.back();
    sleepers_.pop_back();
    return sleeper;
  }

  void Work(Worker& self) {
    BlockOutsideSignals();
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
        Idle(self);
      } else {
        std::this_thread::yield();  // The program that was answered may need this very core.
      }
    }
    std::free(request.mem);
    const MutexLock lock(mutex_);
    if (size < 0 && !stopping_)
      failure_ = Annotate(Error(-size), "the connection to the kernel failed");
    stopping_ = true;
    stopped_.NotifyOne();
  }

  // Returns whether it was quick.
  bool Process(const fuse_buf& request) {
    reader_of = this;
    if (!all_may_be_quick_ && !MayBeQuick(request)) StopReading();
    fuse_session_process_buf(session_, &request);
    if (reader_of != nullptr) return true;
    const MutexLock lock(mutex_);
    --waiting_;
    ++readers_;
    return false;
  }

  // The last reader watches the kernel, and the others sleep until they are called.
  void Idle(Worker& self) {
    MutexLock lock(mutex_);
    if (readers_ == 1) {
      lock.Unlock();
      std::array<pollfd, 2> watched = {{{fuse_session_fd(session_), POLLIN}, {stop_fd_, POLLIN}}};
      poll(watched.data(), watched.size(), -1);
      return;
    }
    --readers_;
    sleepers_.push_back(&self);
    lock.Unlock();
    while (sem_wait(&self.called) != 0) {
    }
  }

  static inline thread_local Workers* reader_of = nullptr;

  fuse_session* const session_;
  const bool all_may_be_quick_;
  const int stop_fd_ = eventfd(0, EFD_CLOEXEC);
  Mutex mutex_;
  CondVar stopped_{SystemScheduler()};
  std::deque<Worker> workers_ ABSL_GUARDED_BY(mutex_);
  std::vector<Worker*> sleepers_ ABSL_GUARDED_BY(mutex_);
  // These three change under mutex_, and are also read without it.
  std::atomic<int> readers_ = 0;
  std::atomic<int> waiting_ = 0;
  std::atomic<bool> stopping_ = false;
  absl::Status failure_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

absl::Status RunWorkers(fuse_session* session, bool all_say_when_they_wait) {
  return Workers(session, all_say_when_they_wait).Run();
}

void AboutToWait() { Workers::StopReading(); }

}  // namespace kestrelfs::mount
