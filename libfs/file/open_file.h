// The state of one file that a client has open.
//
// clang-format off
// Invariants:
//  - Writes are committed in their order: `earlier_` before `writes_`.
//  - While the flusher commits `earlier_`, it holds no lock, and nobody else commits or drops that.
//  - The flusher outlasts an outage, so writes are lost only in a call that then says so.
// clang-format on
#ifndef KESTRELFS_LIBFS_FILE_OPEN_FILE_H_
#define KESTRELFS_LIBFS_FILE_OPEN_FILE_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/threads/cond_var.h"
#include "common/threads/scheduler.h"
#include "libfs/file/file_address.h"
#include "libfs/file/session.h"
#include "libfs/file/write_buffer.h"

namespace kestrelfs::libfs {

using InodePtr = std::shared_ptr<const v1::Inode>;

// What all of a client's handles on one file share: where the file was last seen, its content as of
// then, and the writes that are not yet committed. The handles share in owning it, and so does any
// thread that has found it in OpenFiles. It must not outlive its Session.
//
// Thread-safe. A call that goes to a server holds the lock meanwhile, so others wait for it; only
// FlushInBackground sends without the lock.
class OpenFile {
 public:
  // A read-only handle stays with the generation that it opened, so that it never sees half of the
  // old bytes and half of the new. A writable one has no pin, and follows the file.
  using Pin = std::optional<uint64_t>;

  // The client's OpenFile for the inode, made if there is none.
  static std::shared_ptr<OpenFile> Attach(Session& session, const v1::Key& key,
                                          const InodePtr& inode,
                                          const v1::Credentials& credentials);

  OpenFile(Session& session, v1::Key key, InodePtr inode, v1::Credentials credentials);
  ~OpenFile();

  // A handle's start and end. When the last that follows the file leaves, what could not be
  // committed is dropped.
  Pin Join(const InodePtr& opened, const v1::Grants& grants, bool follows);
  void Leave(Pin pin);

  // The inode with its content, after all of this client's writes.
  absl::StatusOr<InodePtr> Snapshot(Pin pin);

  // For a reader that has found a blob of `seen` gone. Succeeds if there is a newer snapshot.
  absl::Status Renew(Pin pin, const v1::Inode& seen);

  // Without an offset, appends. Returns where the write ends, as far as this client knows. A write
  // that fails is not kept for later.
  absl::StatusOr<uint64_t> Write(std::optional<uint64_t> offset, std::string_view data,
                                 const v1::Credentials& writer, bool sync);

  uint64_t Size(Pin pin);
  absl::StatusOr<InodePtr> Stat(Pin pin);
  absl::Status Truncate(uint64_t size, const v1::Credentials& writer);

  // Names the file as a clone's source, after all of this client's writes.
  absl::Status DescribeAsSource(Pin pin, v1::CloneOp& clone);
  // Runs a clone of a range into this file, and gives its count of bytes.
  absl::StatusOr<uint64_t> TakeClone(v1::Op& op, const v1::Credentials& writer);

  // Commits all writes so far.
  absl::Status Flush();
  // As Flush, but also fails if writes were lost since losses() returned `losses_seen`.
  absl::Status Commit(uint64_t losses_seen);
  uint64_t losses() const { return losses_; }

  // For the flusher: whether it should call FlushInBackground. It is told so once.
  bool ClaimIfDue(Instant now);
  // Commits the oldest writes. It waits out an outage, until `stopping` is set or the last handle
  // that follows the file has left.
  void FlushInBackground(const std::atomic<bool>& stopping);
  uint32_t group() const { return group_; }  // As of its oldest write that waits.

  // This client has taken the file's name. It then counts towards its quota until it is closed.
  void NoteUnlinked();

  // Takes note of the inode as another call has seen it.
  void Observe(const v1::Inode& inode);

  uint64_t version() const { return version_; }
  Transport& transport() { return session_.transport(); }

 private:
  // The read-only handles that are pinned to one generation.
  struct Readers {
    size_t count = 0;
    InodePtr retired;  // The generation's last state, once the file has moved past it.
  };

  using Writes = std::unique_ptr<WriteBuffer>;  // Null for none.

  InodePtr SeenBy(Pin pin) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  rpc::ResultPtr Call(v1::Op& op) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_) {
    return address_.Call(transport(), op);
  }
  absl::Status Fetch() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Adopt(InodePtr inode) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AdoptResult(const v1::Inode& inode, const rpc::ResultPtr& owner = nullptr)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void UpdateHold() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  uint64_t End() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool IsFull() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // These two let go of mutex_ while the flusher is at work.
  absl::Status AwaitFlusher() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status FlushLocked() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // Takes the result of the commit of `writes`.
  absl::Status FinishCommit(Writes& writes, const rpc::ResultPtr& result)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Abandon(Writes& writes) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void UpdateDirty() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Session& session_;
  const uint64_t id_;
  std::atomic<uint64_t> version_;
  std::atomic<uint64_t> losses_ = 0;
  std::atomic<Instant> due_ = Instant::max();  // When the flusher should come.
  std::atomic<uint32_t> group_ = 0;
  std::atomic<bool> claimed_ = false;
  std::atomic<bool> unwanted_ = false;  // All that could ask for `earlier_` have left.

  // Writers and the flusher hold this while they wait for mutex_, so that a busy writer cannot keep
  // the flusher out.
  Mutex turnstile_;
  Mutex mutex_;
  // Its grants are those of all handles. Its credentials are the last writer's, or else those of
  // the first to open.
  FileAddress address_ ABSL_GUARDED_BY(mutex_);
  // If it lacks its content, that is fetched when needed.
  InodePtr inode_ ABSL_GUARDED_BY(mutex_);
  std::map<uint64_t, Readers> readers_ ABSL_GUARDED_BY(mutex_);  // By generation.
  size_t followers_ ABSL_GUARDED_BY(mutex_) = 0;
  Writes earlier_ ABSL_GUARDED_BY(mutex_);
  Writes writes_ ABSL_GUARDED_BY(mutex_);
  size_t committed_writes_ ABSL_GUARDED_BY(mutex_) = 0;
  bool dirty_ ABSL_GUARDED_BY(mutex_) = false;
  bool flusher_busy_ ABSL_GUARDED_BY(mutex_) = false;
  CondVar flusher_done_{SystemScheduler()};
  absl::Status last_loss_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_FILE_OPEN_FILE_H_
