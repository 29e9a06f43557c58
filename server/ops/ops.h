// The operations, one to a file. The files in proto/ say what each means. An operation that fails
// may have written: the executor undoes that, and owns receipts, batching and the commit. What one
// needs beside its transaction is a parameter, which op_table.cc supplies.
#ifndef KESTRELFS_SERVER_OPS_OPS_H_
#define KESTRELFS_SERVER_OPS_OPS_H_

#include "absl/status/status.h"
#include "common/base/fault_hook.h"
#include "server/namespace/handover_records.h"
#include "server/ops/op_context.h"

namespace kestrelfs::server {

class InvalidationLog;
class LoadCollector;
class OpenFileLeases;
class Snapshots;
class Tracer;
struct Counters;

namespace ops {

absl::Status AbortStale(OpContext& context, OpenFileLeases& leases);
absl::Status Arrive(OpContext& context);  // The second half of Rename.
absl::Status Clone(OpContext& context, Snapshots& snapshots);
absl::Status CloneChildren(OpContext& context);  // The part of Clone for directories.
absl::Status Commit(OpContext& context);
absl::Status Count(OpContext& context);
absl::Status Discard(OpContext& context);
absl::Status Finish(OpContext& context, Tracer& tracer, const FaultHook& faults);
absl::Status GetDelta(OpContext& context);
absl::Status GetMap(OpContext& context);
absl::Status Hold(OpContext& context, OpenFileLeases& leases);
absl::Status Invalidate(OpContext& context);
absl::Status Lend(OpContext& context);
absl::Status List(OpContext& context);
absl::Status Load(OpContext& context, LoadCollector& collector);
absl::Status Locate(OpContext& context);
absl::Status Lock(OpContext& context, OpenFileLeases& leases);
absl::Status Lookup(OpContext& context);
absl::Status Mkdir(OpContext& context);
absl::Status Mknod(OpContext& context);
absl::Status Move(OpContext& context, OpenFileLeases& leases);
absl::Status Open(OpContext& context);
absl::Status Pause(OpContext& context, Snapshots& snapshots);
absl::Status Position(OpContext& context, InvalidationLog& invalidated, Counters& counters);
absl::Status Prepare(OpContext& context);
absl::Status PushMap(OpContext& context);
absl::Status Recall(OpContext& context);
absl::Status Release(OpContext& context);
absl::Status Rename(OpContext& context, SilentReceivers& silent, Tracer& tracer);
absl::Status Repair(OpContext& context);
absl::Status Scan(OpContext& context, Snapshots& snapshots);
absl::Status ScanNames(OpContext& context);  // The part of Scan that counts them.
absl::Status SetAttr(OpContext& context);
absl::Status Share(OpContext& context);
absl::Status Snapshot(OpContext& context, Snapshots& snapshots);
absl::Status Stat(OpContext& context);
absl::Status Stats(OpContext& context, Counters& counters, OpenFileLeases& leases,
                   Snapshots& snapshots);
absl::Status Symlink(OpContext& context);
absl::Status Trace(OpContext& context, Tracer& tracer);
absl::Status Unlink(OpContext& context);
absl::Status WriteFile(OpContext& context);

// The two halves of WriteFile, between which a clone finds its content.
absl::Status LocateForWrite(OpContext& context, const v1::WriteFileOp& write, Target& target);
absl::Status WriteContent(OpContext& context, const v1::WriteFileOp& write, Target& target,
                          v1::Content content, uint64_t size);

// Unlocks the old name, and drops it if the file has arrived at the new one. Harmless to repeat.
absl::Status EndHandover(Shard& shard, Tracer& tracer, HandoverId id,
                         std::optional<int64_t> arrived_ns);
// What asks for the loan that a clone needs.
v1::Op LendOpFor(const v1::Op& clone);

}  // namespace ops

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_OPS_H_
