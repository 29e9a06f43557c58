#include "common/kv/record.h"
#include "common/rules/records.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

namespace {

// The reclaim delay starts again for what is adopted, since clients have yet to tell this MNode
// what they hold open.
absl::Status AdoptRecords(OpContext& context, const v1::Records& records) {
  Shard& shard = context.shard();
  auto note = [&](const v1::Key& key, const v1::Inode& inode) {
    if (NoteArrival(shard.txn(), context.view().map(), inode.content()))
      QueueForRepair(shard.txn(), rules::ViewOf(key));
  };
  for (const v1::Entry& entry : records.entries()) {
    v1::Inode inode = entry.inode();
    note(entry.key(), inode);
    KFS_RETURN_IF_ERROR(shard.Adopt(rules::ViewOf(entry.key()), inode));
  }
  for (v1::Departure departure : records.departures()) {
    departure.set_time_ns(shard.now_ns());
    note(departure.key(), departure.orphan());
    shard.PutDeparture(departure);
  }
  for (const v1::Version& version : records.versions()) {
    note(version.key(), version.inode());
    shard.history().Adopt(version);
  }
  for (const v1::Records::DirectoryDelta& record : records.deltas())
    KFS_RETURN_IF_ERROR(shard.NoteDirectoryChange(record.directory(), record.delta().mtime_ns()));
  return absl::OkStatus();
}

absl::Status AdoptReceipt(kv::Receipts& receipts, const v1::Records::Raw& record) {
  Decoder key(record.key());
  v1::RequestId id;
  id.set_client(key.U64());
  id.set_sequence(key.U64());
  v1::Result receipt;
  if (id.sequence() == 0 || !kv::ParseRecord(record.key(), record.value(), receipt).ok() ||
      receipt.error() != 0) {
    return absl::OkStatus();
  }
  v1::Result own;
  KFS_RETURN_IF_ERROR(receipts.Replay(id, own).status());
  receipts.Store(id, receipt);
  return absl::OkStatus();
}

// A damaged record is dropped. It could only have kept space, or a lock.
absl::Status AdoptRaw(OpContext& context, OpenFileLeases& leases, v1::ScanOp::Table table,
                      const v1::Records::Raw& record) {
  kv::Transaction& txn = context.shard().txn();
  v1::Garbage garbage;
  v1::FileLocks held;
  if (table == v1::ScanOp::RECEIPTS) return AdoptReceipt(context.run().receipts, record);
  if (table == v1::ScanOp::LEDGERS) txn.Put(kLedgers, record.key(), record.value());
  if (table == v1::ScanOp::GARBAGE && kv::ParseRecord(record.key(), record.value(), garbage).ok()) {
    garbage.set_time_ns(context.shard().now_ns());
    for (const v1::Blob& blob : garbage.blobs()) NoteArrival(txn, context.view().map(), blob);
    kv::PutRecord(txn, kGarbage, record.key(), garbage);
  }
  if (table == v1::ScanOp::FILE_LOCKS && kv::ParseRecord(record.key(), record.value(), held).ok()) {
    for (const v1::FileLock& lock : held.locks()) leases.Touch(lock.client());
    kv::PutRecord(txn, kFileLocks, record.key(), held);
  }
  return absl::OkStatus();
}

absl::Status DropRecords(Shard& shard, v1::ScanOp::Table table, const v1::Records& records) {
  for (const v1::Entry& entry : records.entries()) {
    const KeyView key = rules::ViewOf(entry.key());
    v1::Inode inode;
    KFS_ASSIGN_OR_RETURN(const bool present, shard.Get(key, inode));
    if (present) KFS_RETURN_IF_ERROR(shard.Drop(key, inode, Shard::Stamp::kKeepTimes));
  }
  for (const v1::Departure& departure : records.departures()) shard.DropDeparture(departure);
  for (const v1::Records::DirectoryDelta& record : records.deltas())
    KFS_RETURN_IF_ERROR(shard.DropDelta(record.directory()));
  for (const v1::Version& version : records.versions()) shard.history().Drop(version);
  // Receipts stay. A recall that asks both MNodes could otherwise miss one on its way.
  for (const v1::Records::Raw& record : records.raw()) {
    if (!kv::IsKey(record.key())) return Error(EINVAL, "a bad key");
    if (table == v1::ScanOp::GARBAGE) shard.txn().Delete(kGarbage, record.key());
    if (table == v1::ScanOp::LEDGERS) shard.txn().Delete(kLedgers, record.key());
    if (table == v1::ScanOp::FILE_LOCKS) shard.txn().Delete(kFileLocks, record.key());
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status Move(OpContext& context, OpenFileLeases& leases) {
  const v1::MoveOp& move = context.op().move();
  const v1::ClusterMap& map = context.view().map();
  if (move.placement_version() != map.placement_version() || !map.has_migration())
    return Error(ESTALE, "the move belongs to another cluster map");
  KFS_RETURN_IF_ERROR(AdoptRecords(context, move.adopt()));
  for (const v1::Records::Raw& record : move.adopt().raw()) {
    if (!kv::IsKey(record.key())) return Error(EINVAL, "a bad key");
    KFS_RETURN_IF_ERROR(AdoptRaw(context, leases, move.table(), record));
  }
  return DropRecords(context.shard(), move.table(), move.drop());
}

}  // namespace kestrelfs::server::ops
