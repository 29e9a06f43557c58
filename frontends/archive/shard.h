#ifndef KESTRELFS_FRONTENDS_ARCHIVE_SHARD_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_SHARD_H_

#include <map>
#include <set>

#include "frontends/archive/format.h"

namespace kestrelfs::archive {

// A shard's directories: its last checkpoint, and the journal since, replayed in memory. It is a
// value, with no lock: threads may share one that nobody changes.
class Shard {
 public:
  using Place = Transaction::Place;

  static absl::StatusOr<Shard> Load(s3::ObjectStore& store, uint32_t number);
  // The numbers of its transactions, in order, from after `after` on.
  static absl::StatusOr<std::vector<uint64_t>> ListJournal(s3::ObjectStore& store, uint32_t number,
                                                           uint64_t after = 0);

  // The transaction that follows last().
  void Apply(const Transaction& transaction);

  bool Has(const std::string& path) const;
  // All that it has, sorted.
  std::vector<std::string> Directories() const;
  // In step with the paths. One that it does not have is empty.
  absl::StatusOr<std::vector<Table>> ReadTables(s3::ObjectStore& store,
                                                std::span<const std::string> paths) const;
  // How many of the paths one ReadTables should take.
  size_t RunLength(std::span<const std::string> paths) const;

  uint32_t number() const { return number_; }
  uint64_t last() const { return last_; }
  // That of its last transaction when it was loaded. It never falls.
  uint32_t format() const { return format_; }
  // 0 unless a mover has it, or had it when it died.
  uint32_t lease_ms() const { return lease_ms_; }
  // The archive is writable, or is becoming so.
  bool frozen() const { return frozen_; }
  const std::map<std::string, Place>& places() const { return places_; }
  const std::map<std::string, std::vector<Table>>& changes() const { return changes_; }
  size_t change_bytes() const { return change_bytes_; }
  // Of the movers that have not given the lease up.
  const std::set<uint64_t>& open_claims() const { return open_claims_; }

 private:
  explicit Shard(uint32_t number) : number_(number) {}

  uint32_t number_;
  uint64_t last_ = 0;
  uint32_t format_ = 1;
  uint32_t lease_ms_ = 0;
  bool frozen_ = false;
  std::map<std::string, Place> places_;
  std::map<std::string, std::vector<Table>> changes_;
  size_t change_bytes_ = 0;
  std::set<uint64_t> open_claims_;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_SHARD_H_
