// The versions that an MNode keeps for snapshots. docs/snapshot-protocol.md has the design.
//
// clang-format off
// Invariants:
//  - Snapshot n reads a key as the record with since < n <= until, and no key has two such.
//  - Each version is queued, or filed under its holder, or both.
//  - A snapshot's held bytes are the sum of those of the versions that it is the holder of.
//  - Each version of a directory has a place. So has each live one, once the index is whole.
// clang-format on
#ifndef KESTRELFS_SERVER_NAMESPACE_HISTORY_H_
#define KESTRELFS_SERVER_NAMESPACE_HISTORY_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "common/base/path.h"
#include "common/kv/transaction.h"
#include "proto/rpc.pb.h"
#include "server/namespace/quota_accounts.h"

namespace kestrelfs::server {

inline uint64_t SinceOf(const v1::Version& version) {
  return version.has_inode() ? version.inode().since() : version.delta().since();
}

// A view of those tables for the length of one transaction, on its thread. The Shard has one.
class History {
 public:
  // The holder of the versions that wait for the pruner.
  static constexpr uint64_t kQueue = 0;

  // A key of kHolders. It borrows `key`, that of the version in `table`.
  struct Filing {
    uint64_t holder = 0;
    kv::Table table;
    std::string_view key;

    std::string Encode() const;
    static Filing Decode(std::string_view encoded);
  };

  History(kv::Transaction& txn, QuotaAccounts& quotas) : txn_(txn), quotas_(quotas) {}

  // Stores and queues a new one.
  void Add(const v1::Version& version);
  // The same for one from elsewhere, in place of any that an earlier try has left.
  void Adopt(v1::Version version);
  // Stores a change that no user could tell.
  void Rewrite(const v1::Version& version);
  // Forgets it, if it is there. Its blobs are the caller's.
  void Drop(const v1::Version& version);
  void File(v1::Version& version, uint64_t holder, uint64_t held_bytes);
  // Has the pruner look again at an entry's version, if there is such a one.
  void Requeue(KeyView key, uint64_t until);

  // The first version of an entry whose `until` is not below the given one.
  absl::StatusOr<bool> FindFrom(KeyView key, uint64_t until, v1::Version& version);
  // Visits a directory's entries in a snapshot, in order and past the name `after`, until `visit`
  // returns false. It gets null for a damaged record, and must not write.
  using Visitor = absl::FunctionRef<bool(std::string_view name, v1::Inode* inode)>;
  // If it stops for having passed about `most` live entries, it returns the last name that it saw.
  std::optional<std::string> ScanAt(uint64_t directory, uint64_t snapshot, std::string_view after,
                                    Visitor visit, size_t most = SIZE_MAX);
  bool HasVersionsUnder(uint64_t directory);

  // With an `until` of 0, for a live directory.
  void SetPlace(uint64_t directory, KeyView key, uint64_t until, bool present);
  void AddPlacesOf(uint64_t directory, google::protobuf::RepeatedPtrField<v1::Place>& places);

  // By snapshot.
  std::map<uint64_t, uint64_t> HeldBytes();

 private:
  void Count(const v1::Version& version, int sign);

  kv::Transaction& txn_;
  QuotaAccounts& quotas_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_HISTORY_H_
