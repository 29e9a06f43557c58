// Whether all of an MNode's blobs have their copies, as it records that. A pass over all records
// is for one repair round. A pass over the queue, which has the keys whose blobs are known to lack
// copies, is for one version of the map.

#ifndef KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_
#define KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_

#include <cstdint>
#include <string_view>

#include "common/kv/transaction.h"
#include "common/rules/records.h"
#include "proto/types.pb.h"

namespace kestrelfs::server {

// The record under kRepairKey or kQueueRepairKey: twice the round or the version during a pass, and
// one more after it.
uint64_t RepairMark(kv::Transaction& txn, std::string_view key);
void SetRepairMark(kv::Transaction& txn, std::string_view key, uint64_t value);

// Whether a data node that is not lost could take a copy that the blob should have.
bool MayGainCopies(const v1::ClusterMap& map, const v1::Blob& blob);
// Or else it has one on a data node that is down, which no pass can have probed since.
bool BelongsInQueue(const v1::ClusterMap& map, const v1::Blob& blob);
// Call it for each blob that a transaction brings to the MNode. Returns whether its key must be
// queued.
bool NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Blob& blob);
bool NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Content& content);
// The key stands for its entry, its versions and its orphans.
void QueueForRepair(kv::Transaction& txn, KeyView key);

bool IsRoundRepaired(kv::Transaction& txn, const v1::ClusterMap& map);
bool IsQueueRepaired(kv::Transaction& txn, const v1::ClusterMap& map);
// Whether one of its copies is on a data node that is being drained.
bool AwaitsDrain(const v1::ClusterMap& map, const v1::Blob& blob);
bool HasDrain(const v1::ClusterMap& map);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_
