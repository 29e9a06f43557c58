#ifndef KESTRELFS_SERVER_EXEC_OP_RUNNER_H_
#define KESTRELFS_SERVER_EXEC_OP_RUNNER_H_

#include "server/ops/op_context.h"

namespace kestrelfs::server {

// Operations that share one hold of the replica's guard. Fetched directories wait for it.
inline constexpr size_t kOpsPerGuard = 256;

// Runs one operation, with its receipt, quota and grants. Sets either `result` or what the task
// needs.
void Execute(const Run& run, Task& task, v1::Result& result);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_OP_RUNNER_H_
