// Runs all of one machine's servers, and its member of etcd, as the cluster's layout says.
//
// clang-format off
// Invariants:
//  - A replica that the layout has taken away runs on until every holder of its role is in sync.
//  - Only then is its folder deleted. That of a group which the cluster has dropped is only renamed.
//  - Without etcd, the machine goes by the last layout that it has seen.
// clang-format on

#ifndef KESTRELFS_TOOLS_NODE_NODE_H_
#define KESTRELFS_TOOLS_NODE_NODE_H_

#include <string>
#include <vector>

#include "absl/status/status.h"

namespace kestrelfs::node {

struct NodeOptions {
  std::string folder;
  std::string cluster_file;
  std::string host;
  std::string listen;  // The address of this machine to listen on, if that is not the host's.
  int parent_pid = 0;
  // Further words for the commands of its roles.
  std::vector<std::string> for_coordinator;
  std::vector<std::string> for_mnodes;
  std::vector<std::string> for_store;
};

// Returns on a signal, or once the machine has been removed. Call it before any thread starts.
absl::Status RunNode(const NodeOptions& options);

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_NODE_H_
