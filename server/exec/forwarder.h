#ifndef KESTRELFS_SERVER_EXEC_FORWARDER_H_
#define KESTRELFS_SERVER_EXEC_FORWARDER_H_

#include <cstdint>
#include <vector>

#include "common/rpc/cluster.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// Sends misdirected tasks on to their owners, and relays the results.
void Forward(std::vector<Task> tasks, const rpc::ClusterView& view);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_FORWARDER_H_
