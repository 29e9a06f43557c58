#ifndef KESTRELFS_TESTS_SIMULATION_REPLICA_GROUP_H_
#define KESTRELFS_TESTS_SIMULATION_REPLICA_GROUP_H_

#include <deque>
#include <map>
#include <memory>
#include <set>
#include <string>

#include "common/rpc/channel.h"
#include "proto/cluster.pb.h"
#include "tests/simulation/etcd.h"
#include "tests/simulation/world.h"

namespace kestrelfs::simulation {

// Three real members of one group, which keep a counter, and clients that raise and read it. Each
// answer is checked as it comes:
//
// clang-format off
//  - No two raises give the same value, and no call gives less than one that ended before it began.
//  - Every replica that etcd calls in sync has all that has been answered on its disk.
// clang-format on
class ReplicaGroup {
 public:
  static constexpr size_t kReplicas = 3;
  static constexpr std::chrono::milliseconds kLease{160};

  struct Bugs {
    bool disks_drop_syncs = false;
    bool etcd_ignores_revisions = false;
    bool primarys_clock_slows = false;  // By far more than a lease allows for.
  };

  ReplicaGroup(World& world, Bugs bugs);

  Node& node(size_t index) { return nodes_[index]; }
  // As etcd has it, or else the first.
  size_t primary();

  // Both go to one replica, and return whether it has answered with a value.
  bool Raise(size_t replica);
  bool Read(size_t replica);

  // These two are violations if they take too long.
  void AwaitService();
  void AwaitAllInSync();

  // Cuts both ways. The clients still reach it.
  void Isolate(size_t replica, bool from_etcd, Duration length);

 private:
  std::shared_ptr<void> StartMember(Process& process);
  v1::Membership membership();
  bool Call(size_t replica, const v1::Op& op);
  void CheckDisks();
  void Await(const std::function<bool()>& condition, std::string_view what);

  World& world_;
  uint64_t highest_ = 0;  // That a call has given.
  std::set<uint64_t> raised_to_;

  DiskImage no_disk_;
  Process client_{world_, "client", no_disk_};
  const std::unique_ptr<rpc::Connector> connector_ = client_.network.NewConnector();
  std::deque<rpc::Channel> channels_;
  std::deque<Node> nodes_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_REPLICA_GROUP_H_
