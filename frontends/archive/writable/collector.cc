#include "frontends/archive/writable/collector.h"

#include <algorithm>
#include <atomic>
#include <charconv>
#include <set>
#include <thread>
#include <unordered_set>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"
#include "frontends/archive/archive.h"
#include "frontends/archive/tables/logs.h"
#include "frontends/archive/writable/calls.h"

namespace kestrelfs::archive::live {

namespace {

// The hexadecimal number that follows the prefix in a key.
uint64_t NumberAfter(std::string_view prefix, std::string_view key) {
  uint64_t number = 0;
  key.remove_prefix(prefix.size());
  std::from_chars(key.begin(), key.end(), number, 16);
  return number;
}

// One run. It lives on the stack of CollectUnused.
class Collector {
 public:
  explicit Collector(Archive& archive) : store_(archive.store()), states_(store_, archive.root()) {}

  absl::StatusOr<Collected> Run(bool dry_run) {
    KFS_ASSIGN_OR_RETURN(writers_, ListWriters());
    const std::vector<uint32_t> writers(writers_.begin(), writers_.end());
    KFS_RETURN_IF_ERROR(InParallel(writers.size(), kMaxWriterTransfers,
                                   [&](size_t i) { return EndWriter(writers[i]); }));
    KFS_RETURN_IF_ERROR(MarkUsed());
    KFS_ASSIGN_OR_RETURN(const std::vector<s3::ObjectInfo> unused, ListUnused());
    // A writer that has come meanwhile may have moved a file from under the walk.
    KFS_ASSIGN_OR_RETURN(const std::set<uint32_t> now, ListWriters());
    if (now != writers_) return Busy();
    Collected collected{unused.size()};
    for (const s3::ObjectInfo& object : unused) collected.bytes += object.size;
    if (dry_run) return collected;
    KFS_RETURN_IF_ERROR(DropOrphans());
    KFS_RETURN_IF_ERROR(InParallel(unused.size(), kMaxWriterTransfers,
                                   [&](size_t i) { return store_.Delete(unused[i].key); }));
    return collected;
  }

 private:
  absl::Status Busy() const {
    return Error(EBUSY, Cat("a writer is at work on ", Quote(store_.UrlOf("")),
                            "; try again when all are idle"));
  }

  absl::StatusOr<std::set<uint32_t>> ListWriters() {
    std::set<uint32_t> writers;
    KFS_RETURN_IF_ERROR(store_.List(kLogsPrefix, "", [&](const s3::ObjectInfo& object) {
      writers.insert(NumberAfter(kLogsPrefix, object.key));
      return absl::OkStatus();
    }));
    writers.erase(0);
    return writers;
  }

  absl::Status EndWriter(uint32_t writer) {
    KFS_ASSIGN_OR_RETURN(LogHead head, ReadLogHead(store_, writer));
    // One that has just fallen idle still renews its lease once. One with a file open goes on.
    for (int tries = 0; tries < 2 && head.record.kind() == LogRecord::OPEN; ++tries) {
      std::this_thread::sleep_for(std::max<Duration>(
          std::chrono::milliseconds(head.record.contact().lease_ms()), 2 * kStayOpenInterval));
      fenced_any_ = true;
      const absl::Status fenced = EndLog(store_, head, LogRecord::FENCED);
      if (ErrorNumber(fenced) != EEXIST) KFS_RETURN_IF_ERROR(fenced);
      KFS_ASSIGN_OR_RETURN(head, ReadLogHead(store_, writer));
    }
    if (!head.closed()) {
      KFS_ASSIGN_OR_RETURN(head, RecoverLog(states_, writer));
    }
    return head.closed() ? absl::OkStatus() : Busy();
  }

  // Adds the tables that it leads to.
  absl::Status Mark(uint64_t id, std::vector<uint64_t>& further) {
    KFS_ASSIGN_OR_RETURN(const States::Loaded loaded, states_.Load(id));
    if (loaded.state.leader != 0 && !writers_.contains(loaded.state.leader)) return Busy();
    if (!loaded.table)
      return Error(EBADMSG, Cat("the archive is damaged: ", Quote(store_.UrlOf(StatePrefix(id))),
                                " has no table"));
    const MutexLock lock(mutex_);
    for (const auto& [name, target] : loaded.table->names()) {
      if (tables_.insert(target.home).second) further.push_back(target.home);
    }
    for (const auto& [inode, entry] : loaded.table->inodes()) {
      // A writer that was only idle may have it open.
      if (entry.links() == 0 && inode != id && !fenced_any_) {
        with_orphans_.insert(id);
        continue;
      }
      for (const Piece& piece : entry.pieces()) keys_.insert(ChecksumOf(PackKey(piece.pack())));
    }
    return absl::OkStatus();
  }

  absl::Status MarkUsed() {
    for (std::vector<uint64_t> level = {kRootId}; !level.empty();) {
      std::vector<uint64_t> next;
      KFS_RETURN_IF_ERROR(InParallel(level.size(), kMaxWriterTransfers,
                                     [&](size_t i) { return Mark(level[i], next); }));
      level = std::move(next);
    }
    return absl::OkStatus();
  }

  absl::StatusOr<std::vector<s3::ObjectInfo>> ListUnused() {
    std::vector<s3::ObjectInfo> unused;
    const MutexLock lock(mutex_);
    for (const char* const prefix : {kWrittenPackPrefix, "packs/", kSharedPackPrefix}) {
      KFS_RETURN_IF_ERROR(store_.List(prefix, "", [&](const s3::ObjectInfo& object) {
        mutex_.AssertHeld();
        if (object.key.ends_with(".data") && !keys_.contains(ChecksumOf(object.key)))
          unused.push_back(object);
        return absl::OkStatus();
      }));
    }
    KFS_RETURN_IF_ERROR(store_.List(kStatesPrefix, "", [&](const s3::ObjectInfo& object) {
      mutex_.AssertHeld();
      // Without its states, a removed directory of the movers' would be as it was archived.
      const uint64_t id = NumberAfter(kStatesPrefix, object.key);
      if (CreatorOf(id) != 0 && !tables_.contains(id)) unused.push_back(object);
      return absl::OkStatus();
    }));
    return unused;
  }

  // These are files that were removed while a writer, now gone, had them open.
  absl::Status DropOrphans() {
    const MutexLock lock(mutex_);
    for (const uint64_t id : with_orphans_) {
      KFS_ASSIGN_OR_RETURN(States::Loaded loaded, states_.Load(id));
      if (!loaded.table || (loaded.state.leader != 0 && !writers_.contains(loaded.state.leader)))
        continue;
      Edit edit;
      for (const auto& [inode, entry] : loaded.table->inodes()) {
        if (entry.links() == 0 && inode != id) edit.add_deleted_inodes(inode);
      }
      loaded.table->Apply(edit);
      const absl::Status stored =
          states_.Advance(loaded.state, /*leader=*/0, /*position=*/0, loaded.table->Save());
      if (ErrorNumber(stored) != EEXIST) KFS_RETURN_IF_ERROR(stored);
    }
    return absl::OkStatus();
  }

  s3::ObjectStore& store_;
  States states_;
  std::set<uint32_t> writers_;
  std::atomic<bool> fenced_any_ = false;
  Mutex mutex_;
  std::unordered_set<uint64_t> tables_ ABSL_GUARDED_BY(mutex_) = {kRootId};
  std::unordered_set<uint64_t> keys_
      ABSL_GUARDED_BY(mutex_);  // The hashes of the used packs' keys.
  std::set<uint64_t> with_orphans_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

absl::StatusOr<Collected> CollectUnused(std::string_view url, bool dry_run) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Archive> archive, Archive::Open(url));
  if (archive->inner_path() != "/")
    return Error(
        EINVAL, Cat(Quote(url), " is inside an archive; give ", Quote(archive->store().UrlOf(""))));
  if (!archive->root().writable())
    return Error(
        EINVAL,
        Cat(Quote(url),
            " has never been mounted for writing, and its movers free what it does not use"));
  return Collector(*archive).Run(dry_run);
}

}  // namespace kestrelfs::archive::live
