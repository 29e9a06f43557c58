#include "server/namespace/repair_mark.h"

#include <algorithm>
#include <vector>

#include "common/kv/database.h"
#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "proto/disk.pb.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

bool AwaitsDrain(const v1::ClusterMap& map, const v1::Blob& blob) {
  return std::any_of(blob.stores().begin(), blob.stores().end(), [&](uint32_t id) {
    const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
    return store != nullptr && store->draining();
  });
}

bool HasDrain(const v1::ClusterMap& map) {
  return std::ranges::any_of(map.stores(), &v1::ClusterMap::Store::draining);
}

uint64_t RepairMark(kv::Transaction& txn, std::string_view key) {
  v1::Counter mark;
  return kv::GetRecord(txn, kv::kMeta, key, mark).ok() ? mark.value() : 0;
}

void SetRepairMark(kv::Transaction& txn, std::string_view key, uint64_t value) {
  v1::Counter mark;
  mark.set_value(value);
  kv::PutRecord(txn, kv::kMeta, key, mark);
}

bool MayGainCopies(const v1::ClusterMap& map, const v1::Blob& blob) {
  if (!map.storage().empty() || rules::IsLinked(blob)) return false;
  std::vector<uint32_t> lost;
  for (const v1::ClusterMap::Store& store : map.stores()) {
    if (store.state() == v1::ClusterMap::Store::LOST) lost.push_back(store.id());
  }
  return !rules::ChooseStores(map, blob, lost, /*desperate=*/true).empty();
}

bool BelongsInQueue(const v1::ClusterMap& map, const v1::Blob& blob) {
  auto is_down = [&](uint32_t id) {
    const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
    return store != nullptr && store->state() == v1::ClusterMap::Store::DOWN;
  };
  return map.format() >= rules::kRepairQueueFormat &&
         (MayGainCopies(map, blob) || std::ranges::any_of(blob.stores(), is_down));
}

bool NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Blob& blob) {
  if (map.repair_round() == 0) return false;
  const bool repairable = MayGainCopies(map, blob) && !rules::ChooseStores(map, blob).empty();
  const bool queues = map.format() >= rules::kRepairQueueFormat;
  if ((repairable && !queues) || (AwaitsDrain(map, blob) && rules::LacksCopies(map, blob)))
    txn.Delete(kv::kMeta, kRepairKey);
  if (repairable) txn.Delete(kv::kMeta, kQueueRepairKey);
  return BelongsInQueue(map, blob);
}

bool NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Content& content) {
  bool lacking = false;
  for (const v1::Extent& extent : content.extents())
    lacking |= NoteArrival(txn, map, extent.blob());
  return lacking;
}

void QueueForRepair(kv::Transaction& txn, KeyView key) {
  kv::PutRecord(txn, kRepairQueue, key.Encode(), v1::Counter());
}

bool IsRoundRepaired(kv::Transaction& txn, const v1::ClusterMap& map) {
  return map.repair_round() == 0 || !map.storage().empty() ||
         RepairMark(txn, kRepairKey) == 2 * map.repair_round() + 1;
}

bool IsQueueRepaired(kv::Transaction& txn, const v1::ClusterMap& map) {
  return !txn.MayHaveAny(kRepairQueue) || RepairMark(txn, kQueueRepairKey) == 2 * map.version() + 1;
}

}  // namespace kestrelfs::server
