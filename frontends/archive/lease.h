// A mover's right to change a shard. The lease and the journal are one sequence of objects, each
// written only if its number is free. Invariants:
//  - A mover takes the lease by writing the next transaction, so its predecessor's next write
//  fails.
//    The timing only keeps movers from taking it without need.
//  - A pack is stored before the transaction that names it, and no two movers name a pack alike.
//  - A transaction goes only once a later checkpoint is stored. A mover that has slept through that
//    can write under the freed numbers, where no reader looks; it finds out at its own checkpoint,
//    before it deletes anything or reports success.
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_

#include <mutex>
#include <optional>

#include "common/threads/periodic.h"
#include "frontends/archive/shard.h"

namespace kestrelfs::archive {

// The errno of a call that finds that another mover has the shard.
inline constexpr int kLeaseLost = EOWNERDEAD;

class Lease {
 public:
  // It is renewed until it is given up. The shard must not be read during a call.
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
  absl::Status Commit();
  // Moves the journal into tables, and deletes what nothing names any more, except shared packs.
  absl::Status Checkpoint(bool give_up);

 private:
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
  absl::Status Tidy(const std::set<std::string>& used_before, const std::set<std::string>& used,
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

  std::mutex mutex_;  // Guards the rest.
  uint64_t last_;
  uint32_t format_;
  Instant renewed_;
  absl::Status status_;
  std::optional<Periodic> renewer_;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_LEASE_H_
