#include "server/namespace/repair_mark.h"

#include <algorithm>

#include "common/kv/database.h"
#include "common/kv/record.h"
#include "common/rules/copies.h"
#include "proto/disk.pb.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

// For a blob that lacks copies: whether there is room for them, or a drain that waits for them.
bool CanOrMustRepair(const v1::ClusterMap& map, const v1::Blob& blob) {
  return AwaitsDrain(map, blob) || !rules::ChooseStores(map, blob).empty();
}

}  // namespace

bool AwaitsDrain(const v1::ClusterMap& map, const v1::Blob& blob) {
  return std::any_of(blob.stores().begin(), blob.stores().end(), [&](uint32_t id) {
    const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
    return store != nullptr && store->draining();
  });
}

uint64_t RepairMark(kv::Transaction& txn) {
  v1::Counter mark;
  return kv::GetRecord(txn, kv::kMeta, kRepairKey, mark).ok() ? mark.value() : 0;
}

void SetRepairMark(kv::Transaction& txn, uint64_t value) {
  v1::Counter mark;
  mark.set_value(value);
  kv::PutRecord(txn, kv::kMeta, kRepairKey, mark);
}

void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Blob& blob) {
  if (map.repair_round() != 0 && rules::LacksCopies(map, blob) && CanOrMustRepair(map, blob))
    txn.Delete(kv::kMeta, kRepairKey);
}

void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Content& content) {
  for (const v1::Extent& extent : content.extents()) NoteArrival(txn, map, extent.blob());
}

bool IsRepaired(kv::Transaction& txn, const v1::ClusterMap& map) {
  return map.repair_round() == 0 || !map.storage().empty() ||
         RepairMark(txn) == 2 * map.repair_round() + 1;
}

}  // namespace kestrelfs::server
