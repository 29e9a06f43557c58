// The operations, one to a file. proto/rpc.proto says what each means. An operation that fails may
// have written: the executor undoes that, and owns receipts, batching and the commit.
#ifndef KESTRELFS_SERVER_OPS_OPS_H_
#define KESTRELFS_SERVER_OPS_OPS_H_

#include "absl/status/status.h"
#include "server/ops/op_context.h"

namespace kestrelfs::server {

struct OpSpec {
  enum class Class {
    kFile,          // On a path or handle, for a user. Needs credentials.
    kProtocol,      // Part of the work for a file operation.
    kHousekeeping,  // Left out of the counters, and possible before the first map.
  };

  absl::Status (*run)(OpContext&);
  Class kind;
  bool writes;
};

OpSpec SpecOf(const v1::Op& op);

namespace ops {

absl::Status Commit(OpContext& context);
absl::Status Count(OpContext& context);
absl::Status Discard(OpContext& context);
absl::Status AbortStale(OpContext& context);
absl::Status Finish(OpContext& context);
absl::Status GetDelta(OpContext& context);
absl::Status GetMap(OpContext& context);
absl::Status Hold(OpContext& context);
absl::Status Invalidate(OpContext& context);
absl::Status List(OpContext& context);
absl::Status Load(OpContext& context);
absl::Status Lock(OpContext& context);
absl::Status Lookup(OpContext& context);
absl::Status Mkdir(OpContext& context);
absl::Status Mknod(OpContext& context);
absl::Status Move(OpContext& context);
absl::Status Open(OpContext& context);
absl::Status Position(OpContext& context);
absl::Status Prepare(OpContext& context);
absl::Status PushMap(OpContext& context);
absl::Status Recall(OpContext& context);
absl::Status Repair(OpContext& context);
absl::Status Scan(OpContext& context);
absl::Status ScanNames(OpContext& context);  // The part of Scan that counts them.
absl::Status SetAttr(OpContext& context);
absl::Status Share(OpContext& context);
absl::Status Snapshot(OpContext& context);
absl::Status Stat(OpContext& context);
absl::Status Stats(OpContext& context);
absl::Status Symlink(OpContext& context);
absl::Status Trace(OpContext& context);
absl::Status Unlink(OpContext& context);
absl::Status WriteFile(OpContext& context);

}  // namespace ops

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_OPS_H_
