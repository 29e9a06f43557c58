// An MNode's records.
//
// clang-format off
// Invariants:
//  - A directory's delta record counts exactly this MNode's entries under that directory.
//  - An inode that leaves a key leaves a departure there, so a handle can always be followed.
//  - A blob's share is in one inode, version or garbage record. Only the reclaimer deletes blobs.
//  - A user's change finds its entry preserved. A migration or a repair moves one as it is.
//  - Any change of a delta record preserves it first.
// clang-format on
#ifndef KESTRELFS_SERVER_NAMESPACE_SHARD_H_
#define KESTRELFS_SERVER_NAMESPACE_SHARD_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/path.h"
#include "common/kv/transaction.h"
#include "proto/rpc.pb.h"
#include "server/namespace/history.h"
#include "server/namespace/quota_accounts.h"

namespace kestrelfs::server {

// An MNode's share of the namespace, for the length of one transaction and on its thread.
//
// An inode's content is loaded only on request. Storing an inode stores its content if that is
// loaded, and otherwise leaves it as it is.
class Shard {
 public:
  // Shares are drawn from `seed`, which must be random in a transaction that splits any.
  Shard(kv::Transaction& txn, uint32_t group, int64_t now_ns, uint64_t seed = 0);

  // Call before each operation that may change entries, with the newest map's.
  void UseCatalog(const v1::Catalog& catalog);
  // The operation brings a blob that lacks copies, so each content that it stores is queued.
  void NoteLackOfCopies() { lacks_copies_ = true; }

  // The time of the transaction.
  int64_t now_ns() const { return now_ns_; }
  kv::Transaction& txn() { return txn_; }
  // The changes of entries and departures below charge it.
  QuotaAccounts& quotas() { return quotas_; }
  History& history() { return history_; }

  absl::StatusOr<bool> Get(KeyView key, v1::Inode& inode);
  absl::Status LoadContent(v1::Inode& inode);
  bool HasChildren(uint64_t directory);
  absl::StatusOr<bool> GetDelta(uint64_t directory, v1::Delta& delta);

  // As a snapshot has them. `until` tells which version that is, and is 0 for the live record.
  absl::StatusOr<bool> GetAt(uint64_t snapshot, KeyView key, v1::Inode& inode, uint64_t& until);
  // This MNode's part of the sum. It need not match the entries that it has now.
  absl::StatusOr<v1::Delta> GetDeltaAt(uint64_t snapshot, uint64_t directory);

  // Keeps a version of the entry if a snapshot may need one. Call it before anything changes
  // `inode`, whose shares it splits.
  absl::Status Preserve(KeyView key, v1::Inode& inode);
  // Gives `copy`, which has some of the content's extents, shares of its own. Returns whether that
  // has changed the content, which must then be stored in this transaction.
  bool SplitShares(v1::Content& content, v1::Content& copy);

  // Whether a change of entries counts as a change of their directory.
  enum class Stamp { kTouchParent, kKeepTimes };
  // The time that those directories get from now on, or with 0 the transaction's.
  void StampWith(int64_t time_ns) { stamp_ns_ = time_ns; }

  absl::StatusOr<uint64_t> NewInodeId();
  // For a directory that is to belong to the pin, as long as there are such ids.
  absl::StatusOr<uint64_t> NewPinnedId(uint32_t pin);
  // Moves on to that range of ids, unless it is there already.
  absl::Status UseIdRange(uint32_t range);

  absl::Status Insert(KeyView key, v1::Inode& inode, Stamp stamp = Stamp::kTouchParent);
  // Runs `insert`, which only inserts into that directory, and updates its delta record once.
  absl::Status InsertMany(uint64_t directory, absl::FunctionRef<absl::Status()> insert);
  // For an inode that is at `key`, or is an orphan of it. An orphan that grows is counted.
  absl::Status Update(KeyView key, uint64_t old_size, v1::Inode& inode);
  // Inserts an inode that has migrated here, in place of whatever an earlier migration has left.
  absl::Status Adopt(KeyView key, v1::Inode& inode);
  // Stores a change that no user could tell.
  void Rewrite(KeyView key, v1::Inode& inode);
  // The same for what GetAt has given.
  absl::Status RewriteAt(KeyView key, uint64_t until, v1::Inode& inode);
  absl::Status DropDelta(uint64_t directory);
  absl::Status NoteDirectoryChange(uint64_t directory, int64_t mtime_ns);

  void RebuildDelta(uint64_t directory, bool keep_empty);
  // For an inode whose quota has been changed.
  void Requota(const v1::Inode& inode, uint32_t old_quota);
  // Takes the name away, and keeps the inode as an orphan until it is reclaimed.
  absl::Status Unlink(KeyView key, v1::Inode& inode);
  // Forgets an inode that now lives at another key.
  absl::Status RenameAway(KeyView key, const v1::Inode& inode, const v1::Key& to);
  // Forgets an inode and its content, leaving no trace.
  absl::Status Drop(KeyView key, const v1::Inode& inode, Stamp stamp);

  absl::StatusOr<bool> GetDeparture(KeyView key, uint64_t inode_id, v1::Departure& departure);
  void PutDeparture(v1::Departure& departure);
  void DropDeparture(const v1::Departure& departure);

  // Queues blobs for deletion. With `held_by`, they outlast the open readers of that generation.
  void Discard(const std::vector<v1::Blob>& blobs, int64_t since_ns,
               const v1::Inode* held_by = nullptr);

  // The transaction that has locked `key`, or 0.
  absl::StatusOr<uint64_t> LockHolder(KeyView key);
  // Visits the encoded keys that start with `prefix` and are locked, each with its transaction.
  absl::Status ScanLocks(std::string_view prefix,
                         absl::FunctionRef<void(std::string_view, uint64_t)> visit);
  void Lock(KeyView key, uint64_t transaction);
  void Unlock(KeyView key);
  // Call it before a file that comes from another MNode is inserted. It may be back before the
  // locked entry that it has left here is dropped, which would take its content record along.
  absl::Status DisownContent(uint64_t inode_id);
  // Encoded. It may have more than have come to be.
  std::vector<std::string>& unlocked() { return unlocked_; }

  // Call before the commit.
  void Flush();

 private:
  void Store(kv::Table table, std::string_view key, const google::protobuf::MessageLite& record,
             v1::Inode& inode);
  absl::StatusOr<uint64_t> NextInodeId();
  void UnchargeDeparture(std::string_view key, const v1::Inode& orphan);
  // Call these after the entry has changed.
  absl::Status CountEntry(uint64_t directory, const v1::Inode& inode, int sign, Stamp stamp);
  absl::Status AddToDelta(uint64_t directory, const v1::Delta& change);
  v1::Delta Recount(uint64_t directory);
  absl::Status PreserveDelta(uint64_t directory, v1::Delta& delta);
  absl::Status Place(KeyView key, v1::Inode& inode, Stamp stamp);
  absl::Status Remove(KeyView key, const v1::Inode& inode, Stamp stamp);
  // What the entry's last version holds alone may have grown.
  void NoteChange(KeyView key, const v1::Inode& inode);

  kv::Transaction& txn_;
  QuotaAccounts quotas_{txn_};
  History history_{txn_, quotas_};
  const uint32_t group_;
  const int64_t now_ns_;
  int64_t stamp_ns_ = 0;
  bool may_have_locks_;
  bool lacks_copies_ = false;
  std::vector<std::string> unlocked_;
  uint64_t seed_;
  uint64_t epoch_ = 0;
  uint64_t newest_snapshot_ = 0;
  std::optional<uint64_t> next_inode_;
  v1::Delta* gathered_ = nullptr;  // By InsertMany.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_SHARD_H_
