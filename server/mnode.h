#ifndef KESTRELFS_SERVER_MNODE_H_
#define KESTRELFS_SERVER_MNODE_H_

#include <cstdint>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/base/fault_hook.h"
#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/kv/database.h"
#include "common/replication/machine.h"
#include "common/replication/member.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::server {

// A metadata server. It serves files once the coordinator has sent it a cluster map, which it then
// remembers. Its process owns it, and any thread may call it.
class MNode {
 public:
  struct Options {
    rpc::ServerResources* resources = nullptr;
    kv::Home home;
    uint32_t group = 0;
    Address listen;
    size_t replica_bytes = kDefaultReplicaBytes;
    size_t max_merged_mutations = kMaxMergedMutations;
    Duration reclaim_delay = kDefaultReclaimDelay;
    FaultHook faults;
    // Once a primary spends this much of its time on operations, clients spread their reads.
    int busy_percent = kDefaultBusyPercent;
    bool statistics = true;    // Of the load.
    bool prefix_cache = true;  // Of a primary.
    replication::Machine machine;
  };

  static absl::StatusOr<std::unique_ptr<MNode>> Start(const Options& options);
  // For a member of a cluster, which has the database and the address.
  static kv::Database::Options DatabaseAt(kv::Home home, uint32_t group);
  static absl::StatusOr<std::unique_ptr<replication::Role>> StartRole(kv::Database& database,
                                                                      const Options& options);

  // What answers reads while the member follows or learns.
  static std::unique_ptr<replication::Role> StartReader(kv::Database& database, uint64_t member,
                                                        const Options& options);

  virtual ~MNode() = default;

  virtual std::string address() const = 0;
  // For an rpc::Router.
  virtual rpc::Service& service() = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_MNODE_H_
