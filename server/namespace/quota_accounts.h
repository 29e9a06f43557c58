// An MNode's part of each quota.
//
// clang-format off
// Invariants:
//  - A quota's `used` is the sum of this MNode's entries and counted orphans that carry its id.
//  - It also has the held bytes of the versions that carry it.
//  - Quota 0 has all entries, and no orphans.
//  - A user's change grows `used` only by what it takes from `spare`.
//  - Only the coordinator adds to `spare`.
// clang-format on
#ifndef KESTRELFS_SERVER_NAMESPACE_QUOTA_ACCOUNTS_H_
#define KESTRELFS_SERVER_NAMESPACE_QUOTA_ACCOUNTS_H_

#include <optional>

#include "absl/container/inlined_vector.h"
#include "common/kv/transaction.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// A view of the quotas' table for the length of one transaction, on its thread. The Shard has one.
class QuotaAccounts {
 public:
  explicit QuotaAccounts(kv::Transaction& txn) : txn_(txn) {}

  // A damaged record reads as an empty one, and fsck then finds the sum wrong.
  v1::QuotaShare Load(uint32_t quota);
  void Store(uint32_t quota, const v1::QuotaShare& share);

  // These four are for one operation. What is charged and not settled is dropped by the next
  // Begin.
  void Begin();
  void Charge(uint32_t quota, const v1::Usage& usage, int sign);
  // Does nothing unless the orphan is counted.
  void ChargeOrphan(const v1::Inode& orphan, int sign);
  // With a map, growth must be covered. If it is not, this gives what is lacking, and the operation
  // must fail.
  std::optional<v1::QuotaNeed> Settle(const v1::ClusterMap* map);

  bool adds_inodes() const;

  // Takes effect at once. Nobody can be refused it, so with growth the MNode gives up its spare.
  void ChargeHeld(uint32_t quota, int64_t bytes);

  // Call before the commit.
  void Flush();

 private:
  kv::Transaction& txn_;
  absl::InlinedVector<std::pair<uint32_t, v1::Usage>, 2> charges_;
  v1::Usage orphans_;  // Their part of charges_.
  v1::Usage total_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_QUOTA_ACCOUNTS_H_
