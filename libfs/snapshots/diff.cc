// Compares two trees, by merging a sorted walk of each.
#include <algorithm>
#include <deque>
#include <future>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/rules/snapshot_ids.h"
#include "kestrelfs/client.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/client_list.h"
#include "libfs/namespace/path_error.h"
#include "libfs/snapshots/catalog.h"

namespace kestrelfs {

namespace {

struct TreeEntry {
  std::string path;  // Below the top.
  FileInfo info;
};

using TakeEntry = absl::FunctionRef<absl::Status(TreeEntry)>;

absl::Status WalkBelow(const libfs::Context& context, const std::string& top, const FileInfo& info,
                       TakeEntry take) {
  const size_t skipped = JoinPath(top, "").size();
  auto visit = [&](const std::string& path, const absl::StatusOr<DirEntry>& entry) {
    // A live directory may go while it is walked.
    const int error = ErrorNumber(entry.status());
    if (info.snapshot == 0 && (error == ENOENT || error == ENOTDIR)) return absl::OkStatus();
    KFS_RETURN_IF_ERROR(entry.status());
    if (entry->info) return take({path.substr(skipped), *entry->info});
    return entry->type != 0 && info.snapshot == 0
               ? absl::OkStatus()
               : libfs::About(path, Error(EIO, "its record is damaged"));
  };
  return libfs::WalkSorted(context, top, info.inode, {.with_info = true}, visit);
}

// Walks a tree on a thread of its own, a bounded way ahead of the one thread that takes from it.
class WalkAhead {
 public:
  WalkAhead(const libfs::Context& context, const std::string& top, const FileInfo& info)
      : thread_(std::async(std::launch::async, [this, &context, top, info] {
          const InterruptScope scope([this] { return abandoned_.load(); });
          const absl::Status status = WalkBelow(
              context, top, info, [this](TreeEntry entry) { return Push(std::move(entry)); });
          const MutexLock lock(mutex_);
          outcome_ = status;
          changed_.NotifyAll();
        })) {}
  ~WalkAhead() { abandoned_ = true; }

  // Null at the end. It lasts until Pop.
  absl::StatusOr<const TreeEntry*> Front() {
    if (!taken_.empty()) return &taken_.front();
    const MutexLock lock(mutex_);
    while (queued_.empty() && !outcome_) {
      if (InterruptScope::Poll()) return Error(EINTR);
      changed_.WaitUntil(mutex_, Now() + kInterruptPeriod);
    }
    if (outcome_) KFS_RETURN_IF_ERROR(*outcome_);
    taken_.swap(queued_);
    changed_.NotifyAll();
    return taken_.empty() ? nullptr : &taken_.front();
  }
  void Pop() { taken_.pop_front(); }

 private:
  absl::Status Push(TreeEntry entry) {
    const MutexLock lock(mutex_);
    while (queued_.size() >= kMaxQueuedDiffEntries && !abandoned_)
      changed_.WaitUntil(mutex_, Now() + kInterruptPeriod);
    queued_.push_back(std::move(entry));
    if (queued_.size() == kMaxQueuedDiffEntries) changed_.NotifyAll();
    return abandoned_ ? Error(EINTR) : absl::OkStatus();
  }

  std::deque<TreeEntry> taken_;  // Of the taker's thread.
  std::atomic<bool> abandoned_ = false;
  Mutex mutex_;
  CondVar changed_{SystemScheduler()};
  std::deque<TreeEntry> queued_ ABSL_GUARDED_BY(mutex_);
  std::optional<absl::Status> outcome_ ABSL_GUARDED_BY(mutex_);
  const std::future<void> thread_;  // Last, so that it ends first.
};

// In the order of a sorted walk, where a directory's contents come before its next sibling.
bool ComesBefore(std::string_view one, std::string_view other) {
  auto rank = [](char c) { return c == '/' ? 0 : static_cast<unsigned char>(c); };
  return std::ranges::lexicographical_compare(one, other, {}, rank, rank);
}

// What comes and goes in a directory is no change of the directory.
bool Differs(const FileInfo& old, const FileInfo& now) {
  const bool untouched = FlipId(old.snapshot, old.inode) == FlipId(now.snapshot, now.inode) &&
                         old.version == now.version;
  if (!old.is_directory() || !now.is_directory()) return !untouched;
  return old.mode != now.mode || old.uid != now.uid || old.gid != now.gid ||
         (!untouched && (old.has_xattrs || now.has_xattrs));
}

// Merges the later tree, which its caller walks, into the earlier one.
class TreeComparer {
 public:
  using Visit = std::function<absl::Status(const Difference&)>;

  TreeComparer(WalkAhead& earlier, const Visit& visit) : earlier_(earlier), visit_(visit) {}

  // Null for the end.
  absl::Status Take(const TreeEntry* later) {
    for (;; earlier_.Pop()) {
      KFS_ASSIGN_OR_RETURN(const TreeEntry* old, earlier_.Front());
      if (old == nullptr || (later != nullptr && ComesBefore(later->path, old->path)))
        return later == nullptr ? absl::OkStatus() : Tell(Difference::Kind::kAdded, *later);
      if (later != nullptr && later->path == old->path) {
        const bool differs = Differs(old->info, later->info);
        earlier_.Pop();
        return differs ? Tell(Difference::Kind::kChanged, *later) : absl::OkStatus();
      }
      KFS_RETURN_IF_ERROR(Tell(Difference::Kind::kRemoved, *old));
    }
  }

  absl::Status Tell(Difference::Kind kind, const TreeEntry& entry) const {
    return visit_({kind, entry.path, entry.info.mode & S_IFMT});
  }

 private:
  WalkAhead& earlier_;
  const Visit& visit_;
};

}  // namespace

absl::Status Client::DiffSnapshot(
    std::string_view name, std::optional<std::string_view> other,
    const std::function<absl::Status(const Difference&)>& visit) const {
  KFS_ASSIGN_OR_RETURN(const v1::Snapshot first, libfs::FindSnapshot(*context_, name));
  const std::string old_top = libfs::SnapshotPath(first.name());
  std::string new_top = first.path();
  if (other) {
    KFS_ASSIGN_OR_RETURN(const v1::Snapshot second, libfs::FindSnapshot(*context_, *other));
    new_top = libfs::SnapshotPath(second.name());
  } else {
    KFS_RETURN_IF_ERROR(libfs::FlushOpenFiles(*context_));
  }
  KFS_ASSIGN_OR_RETURN(const FileInfo old, Stat(old_top));
  const absl::StatusOr<FileInfo> now = Stat(new_top);
  const bool gone = !other && (ErrnoOf(now.status()) == ENOENT || ErrnoOf(now.status()) == ENOTDIR);
  if (!gone) KFS_RETURN_IF_ERROR(now.status());

  std::optional<WalkAhead> earlier;
  try {
    earlier.emplace(*context_, old_top, old);
  } catch (const std::system_error&) {
    return Error(EAGAIN, "cannot start a thread");
  }
  TreeComparer comparer(*earlier, visit);
  if (gone) KFS_RETURN_IF_ERROR(comparer.Tell(Difference::Kind::kRemoved, {".", old}));
  if (!gone && Differs(old, *now))
    KFS_RETURN_IF_ERROR(comparer.Tell(Difference::Kind::kChanged, {".", *now}));
  if (!gone && now->is_directory()) {
    KFS_RETURN_IF_ERROR(WalkBelow(*context_, new_top, *now,
                                  [&](const TreeEntry& entry) { return comparer.Take(&entry); }));
  }
  return comparer.Take(nullptr);
}

}  // namespace kestrelfs
