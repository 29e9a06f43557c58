// Which machine has which of a cluster's replicas.

#ifndef KESTRELFS_TOOLS_NODE_LAYOUT_H_
#define KESTRELFS_TOOLS_NODE_LAYOUT_H_

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/replication/registry.h"
#include "tools/node/cluster_file.h"

namespace kestrelfs::node {

using replication::GroupId;

// That of the file's founders, none of which has joined.
v1::Layout FirstLayout(const ClusterFile& file);

// Gives each role to `replicas` machines that stay, and evens out their counts of MNodes. It moves
// as few roles as it can.
void AssignRoles(uint32_t replicas, v1::Layout& layout);

// Null if there is none.
const v1::Layout::Machine* FindMachine(const v1::Layout& layout, std::string_view host);

bool Holds(const v1::Layout::Machine& machine, GroupId role);
std::vector<std::string> HoldersOf(const v1::Layout& layout, GroupId role);

// The first holder of the role whose replica is not in sync, if there is one.
std::optional<std::string> FindLaggard(const replication::Roster& roster, GroupId role,
                                       Ports ports);

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_LAYOUT_H_
