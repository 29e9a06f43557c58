// Whether all of an MNode's blobs have their copies, as it records that.
#ifndef KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_
#define KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_

#include <cstdint>

#include "common/kv/transaction.h"
#include "proto/types.pb.h"

namespace kestrelfs::server {

// The record under kRepairKey: twice the round during a pass, and one more after it.
uint64_t RepairMark(kv::Transaction& txn);
void SetRepairMark(kv::Transaction& txn, uint64_t value);

// Call these for each blob that a transaction brings to the MNode.
void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Blob& blob);
void NoteArrival(kv::Transaction& txn, const v1::ClusterMap& map, const v1::Content& content);

bool IsRepaired(kv::Transaction& txn, const v1::ClusterMap& map);

// Whether one of its copies is on a data node that is being drained.
bool AwaitsDrain(const v1::ClusterMap& map, const v1::Blob& blob);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_REPAIR_MARK_H_
