#include <algorithm>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "common/rules/shares.h"
#include "proto/disk.pb.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

void Enter(const v1::Blob& released, v1::Ledger& ledger) {
  v1::Blob& sum = *ledger.mutable_blob();
  sum.set_id_high(released.id_high());
  sum.set_id_low(released.id_low());
  sum.set_size(released.size());
  sum.set_share(sum.share() + released.share());
  // Each reference has had its copies repaired on its own.
  for (const uint32_t store : released.stores()) {
    if (std::ranges::count(sum.stores(), store) == 0) sum.add_stores(store);
  }
  if (ledger.recent_size() == kMaxRecentShares)
    ledger.mutable_recent()->erase(ledger.recent().begin());
  ledger.add_recent(released.share());
}

}  // namespace

absl::Status Release(OpContext& context) {
  const auto& blobs = context.op().release().blobs();
  if (std::cmp_greater(blobs.size(), kMaxPageItems)) return Error(EMSGSIZE);
  const rpc::ClusterView* const view = context.run().replica.view();
  kv::Transaction& txn = context.shard().txn();
  std::vector<v1::Blob> freed;
  for (const v1::Blob& blob : blobs) {
    if (blob.share() == 0 || blob.stores_size() > kMaxListedCopies)
      return Error(EINVAL, "that is no share of a blob");
    const rules::LedgerKey place(blob);
    if (view == nullptr || view->Owner(place.view()) != context.group() ||
        view->IsMoving(place.view())) {
      return context.Advise(v1::Result::RETRY, Error(EBUSY, "the cluster map is changing"));
    }
    const std::string key = place.view().Encode();
    v1::Ledger ledger;
    // A damaged one starts afresh. It then never closes, and leaves its blob to gc.
    if (!kv::GetRecord(txn, kLedgers, key, ledger).ok()) ledger.Clear();
    if (std::ranges::count(ledger.recent(), blob.share()) > 0) continue;
    Enter(blob, ledger);
    if (ledger.blob().share() == 0) freed.push_back(ledger.blob());
    ledger.blob().share() == 0 ? txn.Delete(kLedgers, key)
                               : kv::PutRecord(txn, kLedgers, key, ledger);
  }
  // Each share has already waited for its readers.
  context.shard().Discard(freed, /*since_ns=*/0);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
