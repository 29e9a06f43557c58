// Which function runs each operation, and how.
#ifndef KESTRELFS_SERVER_OPS_OP_TABLE_H_
#define KESTRELFS_SERVER_OPS_OP_TABLE_H_

#include "absl/status/status.h"
#include "server/namespace/handover_records.h"
#include "server/ops/ops.h"

namespace kestrelfs::server {

// What a primary keeps in memory. Its role owns them, and the table hands each operation just those
// that it names. On a follower, which runs only plain reads, all are null.
struct OpParts {
  OpenFileLeases* leases = nullptr;
  Snapshots* snapshots = nullptr;
  InvalidationLog* invalidated = nullptr;
  LoadCollector* collector = nullptr;
  Tracer* tracer = nullptr;
  Counters* counters = nullptr;
  const FaultHook* faults = nullptr;
  SilentReceivers* silent = nullptr;
};

struct OpSpec {
  enum class Class {
    kFile,          // On a path or handle, for a user. Needs credentials.
    kProtocol,      // Part of the work for a file operation.
    kHousekeeping,  // Left out of the counters, and possible before the first map.
  };

  Class kind;
  bool writes;
  absl::Status (*run)(OpContext&, const OpParts&);
};

OpSpec SpecOf(const v1::Op& op);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_OP_TABLE_H_
