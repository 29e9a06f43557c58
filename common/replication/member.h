#ifndef KESTRELFS_COMMON_REPLICATION_MEMBER_H_
#define KESTRELFS_COMMON_REPLICATION_MEMBER_H_

#include <functional>
#include <memory>
#include <string>

#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/kv/database.h"
#include "common/replication/machine.h"
#include "common/replication/registry.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::replication {

// What a member runs while it is the primary. Its database then replicates each commit. The member
// owns it, and destroys it once nothing calls its service any more.
class Role {
 public:
  virtual ~Role() = default;
  virtual rpc::Service& service() = 0;
};

// How a server tells a caller of a failure that may be its database's.
v1::Result FailureOf(const absl::Status& status, v1::Result::Advice otherwise = v1::Result::FINAL);

// Gives the id of the replica that a database is, and first makes it one if it is not.
absl::StatusOr<uint64_t> EnlistDatabase(kv::Database& database,
                                        Scheduler& scheduler = SystemScheduler());

// One replica of an MNode group, or of the coordinator. A thread of its own takes it through
// elections and terms. Its process owns it, and any thread may call it.
class Member {
 public:
  struct Options {
    rpc::ServerResources* resources = nullptr;
    Registry* registry = nullptr;
    GroupId group;
    // The volume is the cluster's, and the database is made if it is missing.
    kv::Database::Options database;
    Address listen;
    size_t history_bytes = kDefaultHistoryBytes;
    std::function<absl::StatusOr<std::unique_ptr<Role>>(kv::Database&)> start_role;
    // If set, it makes what answers the reads that any replica may. It gets the member's id.
    std::function<std::unique_ptr<Role>(kv::Database&, uint64_t)> start_reader;
    bool learner = false;
    // Installs the key of a volume in the site, or says why it cannot yet.
    std::function<absl::Status(uint64_t volume)> find_key;
    // If set, it may answer an operation while there is no role, and returns whether it has.
    std::function<bool(kv::Database&, const v1::Op&, v1::Result&)> stand_in;
    Machine machine;
    // What others are told, if not where it listens.
    std::string advertised;
  };

  // Listens at once. It joins its group when etcd is there and knows the cluster.
  static absl::StatusOr<std::unique_ptr<Member>> Start(Options options);

  virtual ~Member() = default;

  virtual std::string address() const = 0;

  // An error once it has given up for good.
  virtual absl::Status health() = 0;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_MEMBER_H_
