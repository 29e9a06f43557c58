#ifndef KESTRELFS_LIBFS_FILE_SESSION_H_
#define KESTRELFS_LIBFS_FILE_SESSION_H_

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "common/base/time.h"
#include "common/rpc/event_loop.h"
#include "common/threads/fork.h"
#include "kestrelfs/types.h"
#include "libfs/file/buffer_pool.h"
#include "libfs/file/flusher.h"
#include "libfs/file/memory_budget.h"
#include "libfs/file/open_files.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

// All of a client that belongs to one process: its threads, sockets, locks and buffers. Its
// SessionSource owns it. A forked child may ask its parent's only whether it is inherited.
// Thread-safe.
class Session {
 public:
  Session(Transport::Options options, size_t memory_budget);
  // Waits a moment for the MNodes to hear that its files are closed.
  ~Session();

  bool inherited() const { return generation_ != ForkGeneration(); }

  Transport& transport() { return transport_; }
  OpenFiles& files() { return files_; }
  Flusher& flusher() { return *flusher_; }
  MemoryBudget& budget() { return budget_; }
  BufferPool& pool() { return *pool_; }

 private:
  class HoldSink;

  // Tells every MNode which files are open, so that their data outlives an unlink, and how old the
  // oldest write in flight is, so that gc spares it. It runs on the loop's thread.
  void SendHolds();

  const uint32_t generation_ = ForkGeneration();
  rpc::EventLoop loop_;
  Transport transport_;
  OpenFiles files_;
  MemoryBudget budget_;
  const std::shared_ptr<BufferPool> pool_;
  std::optional<Flusher> flusher_{std::in_place, files_};
  std::atomic<bool> holding_ = false;
  // Of the loop's thread: the last report, and the map under which it went. The MNodes say when to
  // repeat it.
  std::string reported_;
  uint64_t reported_under_ = 0;
  Instant sent_;
  Instant repeat_at_;
  bool retrying_ = false;
};

// Gives each process a session of its own. A forked child abandons its parent's, untouched: that
// has no thread, and its locks may be held. The Contexts of one connection share in owning the
// source. Thread-safe.
class SessionSource {
 public:
  SessionSource(Transport::Options options, size_t memory_budget);
  ~SessionSource();

  // The session lives as long as the source. Fails only if the process is out of threads or
  // descriptors.
  absl::StatusOr<Session*> Get();

  const std::optional<Credentials>& fixed_user() const { return fixed_user_; }

  // Makes later sessions refuse any other volume. Call it before the source is shared.
  void PinVolume(uint64_t volume) { options_.volume = volume; }

 private:
  Transport::Options options_;
  const size_t memory_budget_;
  std::optional<Credentials> fixed_user_;
  ForkSafeMutex mutex_;  // Held while a session is made. Readers of session_ take no lock.
  std::atomic<Session*> session_ = nullptr;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_SESSION_H_
