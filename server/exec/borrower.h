// Fetches the loans that clones need from other MNodes.
#ifndef KESTRELFS_SERVER_EXEC_BORROWER_H_
#define KESTRELFS_SERVER_EXEC_BORROWER_H_

#include <functional>
#include <vector>

#include "common/rpc/cluster.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// Asks each task's `owner`, once. `resume` gets the tasks with their loans, on any thread, and the
// others are answered.
void FetchLoans(std::vector<Task> tasks, const rpc::ClusterView& view,
                const std::function<void(std::vector<Task>)>& resume);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_BORROWER_H_
