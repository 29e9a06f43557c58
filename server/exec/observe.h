#ifndef KESTRELFS_SERVER_EXEC_OBSERVE_H_
#define KESTRELFS_SERVER_EXEC_OBSERVE_H_

#include "server/ops/op_table.h"

namespace kestrelfs::server {

// Runs a file operation, and shows it to the collector and the tracer if they want it.
absl::Status RunObserved(const OpSpec& spec, const OpParts& parts, const Clock& clock,
                         OpContext& context, const Task& task);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_OBSERVE_H_
