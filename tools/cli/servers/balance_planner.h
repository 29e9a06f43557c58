#ifndef KESTRELFS_TOOLS_CLI_SERVERS_BALANCE_PLANNER_H_
#define KESTRELFS_TOOLS_CLI_SERVERS_BALANCE_PLANNER_H_

#include <string>

#include "absl/status/statusor.h"
#include "common/security/authority.h"
#include "coord/coordinator.h"
#include "proto/placement.pb.h"

namespace kestrelfs::cli {

// A coordinator's cost or learned policy, as a client of that address. It connects in its first
// epoch. `authority` must outlive it.
absl::StatusOr<coord::Coordinator::BalancePlanner> NewBalancePlanner(
    const security::Authority& authority, const std::string& address,
    const v1::AutoBalanceOp& choice);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_SERVERS_BALANCE_PLANNER_H_
