// Reads a cluster's records from etcd again and again, enters one machine in them, and forms the
// cluster.
//
// clang-format off
// Invariants:
//  - The settings are made only once every founder has joined, and no server acts before them.
//  - A machine that has ever seen them does not join an etcd that lacks them.
//  - So machines that start on empty folders by mistake cannot found a second, empty cluster.
// clang-format on

#ifndef KESTRELFS_TOOLS_NODE_ROSTER_FOLLOWER_H_
#define KESTRELFS_TOOLS_NODE_ROSTER_FOLLOWER_H_

#include <optional>
#include <string>

#include "common/base/log.h"
#include "common/base/mutex.h"
#include "common/replication/registry.h"
#include "common/threads/periodic.h"
#include "tools/node/cluster_file.h"

namespace kestrelfs::node {

// The node owns it, for less long than the file and the registry. It waits for etcd on a thread of
// its own. Thread-safe.
class RosterFollower {
 public:
  struct News {
    replication::Roster roster;
    bool in_etcd = false;  // Whether this machine's member is one of etcd's.
  };

  // `formed` says whether this machine has seen the cluster's settings before.
  RosterFollower(const ClusterFile& file, const ClusterFile::Machine& own,
                 replication::Registry& registry, bool formed);

  // What etcd has said since the last call, if anything.
  std::optional<News> Take();

 private:
  absl::Status Look();
  absl::Status Enter(v1::Layout& layout) const;

  const ClusterFile& file_;
  const ClusterFile::Machine& own_;
  replication::Registry& registry_;
  bool formed_;
  FailureLog failures_;
  Mutex mutex_;
  std::optional<News> news_ ABSL_GUARDED_BY(mutex_);
  Periodic thread_;
};

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_ROSTER_FOLLOWER_H_
