#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_WRITE_BACK_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_WRITE_BACK_H_

#include <atomic>
#include <deque>
#include <future>
#include <memory>
#include <string>

#include "common/threads/worker_pool.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

// What has been written to one file, on its way to the leader. Writes that follow on each other
// gather in a buffer. A small one then goes to the leader's pack, and a large one becomes an object
// of its own, on another thread. The arguments must outlive the pool's jobs. Not thread-safe.
class WriteBack {
 public:
  // Sends a request whose operation is a write.
  using Sender = absl::FunctionRef<absl::Status(Request&)>;

  // `dirty_bytes` counts what all files hold. `writer` gives this writer's present id.
  WriteBack(s3::ObjectStore& store, WorkerPool& pool, std::atomic<size_t>& dirty_bytes,
            const WriterOptions& options, std::function<uint32_t()> writer)
      : store_(store),
        pool_(pool),
        dirty_bytes_(dirty_bytes),
        options_(options),
        writer_(std::move(writer)) {}
  ~WriteBack() { Discard(); }

  void Add(uint64_t offset, std::string_view bytes, int64_t mtime_ns, bool append);
  // Sends what is stored, in order. It waits only to keep within the bounds, or with `all`. After a
  // failure it still has what was not sent.
  absl::Status Send(bool all, Sender send);
  void Discard();
  // Whether what waits here would go over nothing that was done to the file between two versions.
  // With `first_landed`, the write that is being sent no longer waits.
  bool StillFits(const Entry& before, const Entry& after, bool first_landed) const;

  bool empty() const { return queue_.empty() && open_.bytes.empty(); }
  // Of the oldest write that is not yet on its way, if there is one.
  Instant open_since() const { return open_.bytes.empty() ? Instant::max() : open_since_; }

 private:
  struct Extent {
    uint64_t offset = 0;
    std::string bytes;
    size_t size = 0;  // Once it is queued.
    int64_t mtime_ns = 0;
    bool append = false;
    Request request;                   // Its upload fills in the pieces.
    std::future<absl::Status> stored;  // While an upload has not been waited for.
    bool ready = false;
  };

  void Seal();
  void Upload(const std::shared_ptr<Extent>& extent);
  absl::Status SendFirst(Sender send);

  s3::ObjectStore& store_;
  WorkerPool& pool_;
  std::atomic<size_t>& dirty_bytes_;
  const WriterOptions& options_;
  const std::function<uint32_t()> writer_;
  Extent open_;
  Instant open_since_;
  std::deque<std::shared_ptr<Extent>> queue_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_WRITE_BACK_H_
