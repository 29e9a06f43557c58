#ifndef KESTRELFS_LIBFS_OPEN_FILE_H_
#define KESTRELFS_LIBFS_OPEN_FILE_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string_view>

#include "absl/status/statusor.h"
#include "libfs/session.h"
#include "libfs/write_buffer.h"

namespace kestrelfs::libfs {

using InodePtr = std::shared_ptr<const v1::Inode>;

// What all of a client's handles on one generation of one file share: where the file was last
// seen, its content as of then, and the writes that are not yet committed. Thread-safe.
class OpenFile : public std::enable_shared_from_this<OpenFile> {
 public:
  // Joins the client's other handles on the file that an open has returned, if there are any.
  static std::shared_ptr<OpenFile> Attach(Session& session, const v1::Result& opened,
                                          const v1::Credentials& credentials);

  OpenFile(Session& session, v1::Key key, const v1::Inode& inode, v1::Credentials credentials);
  ~OpenFile();

  // The inode with its content, after all of this client's writes.
  absl::StatusOr<InodePtr> Snapshot();

  // For a reader that has found a blob of `seen` gone. Succeeds if there is a newer snapshot.
  absl::Status Renew(const v1::Inode& seen);

  // Without an offset, appends. Returns where the write ends, as far as this client knows.
  absl::StatusOr<uint64_t> Write(std::optional<uint64_t> offset, std::string_view data,
                                 const v1::Credentials& writer);

  uint64_t Size();
  absl::StatusOr<InodePtr> Stat();
  absl::Status Truncate(uint64_t size, const v1::Credentials& writer);

  // Also fails if writes were lost since losses() returned `losses_seen`.
  absl::Status Commit(uint64_t losses_seen);
  uint64_t losses() const { return losses_; }

  // Leaves a failure for the writer's own Commit to report.
  void TryCommit();

  // Takes note of the inode as another call has seen it.
  void Observe(const v1::Inode& inode);

  uint64_t version() const { return version_; }
  Transport& transport() { return session_.transport(); }

 private:
  // These need mutex_.
  rpc::ResultPtr Call(v1::Op& op);
  absl::Status CommitLocked();
  absl::Status Fetch();
  void ObserveLocked(const v1::Inode& inode);
  void Adopt(const v1::Inode& inode);
  void Repack();
  void SetDirty(bool dirty);

  Session& session_;
  const uint64_t id_;
  std::atomic<uint64_t> version_;
  std::atomic<uint64_t> losses_ = 0;

  std::mutex mutex_;
  v1::Key key_;
  v1::Credentials credentials_;  // Of the last writer, or else of the first to open.
  InodePtr inode_;  // A copy, so as not to pin a reply. Content is fetched when needed.
  WriteBuffer writes_;
  bool dirty_ = false;
  bool was_read_ = false;
  absl::Status last_loss_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_OPEN_FILE_H_
