// A mover's right to change a shard. The lease and the journal are one sequence of objects, each
// written only if its number is free. The lease's timing only keeps movers from taking it without
// need.
//
// clang-format off
// Invariants:
//  - Taking the lease is writing the next transaction, so the last holder's next write fails.
//  - A pack is stored before the transaction that names it, and no two movers name a pack alike.
//  - A transaction is deleted only once a later checkpoint is stored.
//  - A mover that has slept through that can write under the freed numbers, where no reader looks.
//  - Such a mover finds out at its own checkpoint, before it deletes anything or reports success.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_

#include <memory>
#include <optional>
#include <set>
#include <string>

#include "common/base/mutex.h"
#include "common/threads/periodic.h"
#include "frontends/archive/shard.h"

namespace kestrelfs::archive {

// The errno of a call that finds that another mover has the shard.
inline constexpr int kLeaseLost = EOWNERDEAD;

// Holds one shard's lease, and writes its packs and its journal. One Sender owns it and calls it,
// while a thread of its own renews the lease. The store and the shard must outlive it. Destroying
// it does not give the lease up: that then runs out, and what was not committed is lost.
class Lease {
 public:
  // Gives kLeaseLost if another mover has written to the journal since the shard was loaded. Later
  // calls apply their commits to the shard, so it must not be read during one.
  static absl::StatusOr<std::unique_ptr<Lease>> Take(s3::ObjectStore& store, Shard& shard,
                                                     Duration length);

  // Gives the place that the bytes will have once a transaction names them.
  absl::StatusOr<Piece> AddData(std::string_view bytes, bool shared) {
    return Add(bytes, shared ? shared_ : data_);
  }
  // Joins the running transaction.
  Table& Change(const std::string& path);
  // Call it between entries: it commits if enough has piled up.
  absl::Status CommitIfDue();
  // Stores the open packs, and then the running transaction.
  absl::Status Commit();
  // Moves the journal into tables, and deletes what nothing names any more, except shared packs.
  absl::Status Checkpoint(bool give_up);

 private:
  // A pack that is being filled, and is not stored yet.
  struct OpenPack {
    Pack name;
    std::string bytes;
  };

  Lease(s3::ObjectStore& store, Shard& shard, Duration length);

  absl::StatusOr<Piece> Add(std::string_view bytes, OpenPack& pack);
  absl::Status Store(OpenPack& pack);
  // Gives its number.
  absl::StatusOr<uint64_t> Append(Transaction& transaction, bool give_up);
  absl::Status WriteTables(Transaction& checkpoint);
  absl::Status DeleteUnused(const std::set<std::string>& used_before,
                            const std::set<std::string>& used,
                            const std::set<uint64_t>& dead_claims, uint64_t checkpoint);

  s3::ObjectStore& store_;
  Shard& shard_;  // It lacks the renewals.
  const Duration length_;
  const uint64_t mover_;
  const uint64_t claim_;
  OpenPack data_;
  OpenPack shared_;
  bool pack_stored_ = false;  // Since the last commit.
  Transaction running_;
  size_t running_entries_ = 0;

  Mutex mutex_;  // It is held across a write to the journal, so those come in order.
  uint64_t last_ ABSL_GUARDED_BY(mutex_);
  uint32_t format_ ABSL_GUARDED_BY(mutex_);
  Instant renewed_ ABSL_GUARDED_BY(mutex_);
  absl::Status status_ ABSL_GUARDED_BY(mutex_);
  std::optional<Periodic> renewer_;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_
