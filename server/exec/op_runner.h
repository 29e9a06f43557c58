#ifndef KESTRELFS_SERVER_EXEC_OP_RUNNER_H_
#define KESTRELFS_SERVER_EXEC_OP_RUNNER_H_

#include "common/base/time.h"
#include "common/security/authority.h"
#include "server/ops/op_context.h"
#include "server/ops/op_table.h"

namespace kestrelfs::server {

// Operations that share one hold of the replica's guard. Fetched directories wait for it.
inline constexpr size_t kOpsPerGuard = 256;

// Runs one operation, with its receipt, quota and grants. An Executor or a FollowerReads owns it.
// It has no state, so any thread may call it.
class OpRunner {
 public:
  OpRunner(const security::Authority& authority, const Clock& clock, const OpParts& parts)
      : authority_(authority), clock_(clock), parts_(parts) {}

  // Sets either `result` or what the task needs.
  void Execute(const Run& run, Task& task, v1::Result& result) const;

 private:
  absl::Status RunOnce(const Run& run, const OpSpec& spec, Task& task, v1::Result& result) const;

  const security::Authority& authority_;
  const Clock& clock_;
  const OpParts parts_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_OP_RUNNER_H_
