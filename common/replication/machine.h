#ifndef KESTRELFS_COMMON_REPLICATION_MACHINE_H_
#define KESTRELFS_COMMON_REPLICATION_MACHINE_H_

#include "common/kv/database.h"
#include "common/rpc/server/network.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::replication {

// What a metadata server runs on: by default the real ones, and in tests/simulation simulated ones.
// All three outlive the server, which hands each of its parts only those that it needs.
struct Machine {
  Scheduler* scheduler = &SystemScheduler();
  rpc::Network* network = &rpc::GrpcNetwork();
  kv::Disk* disk = &kv::LocalDisk();
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_MACHINE_H_
