// The policy that runs by itself, as `status` and `rebalance --auto` show it.
#ifndef KESTRELFS_TOOLS_CLI_ADMIN_AUTO_BALANCE_REPORT_H_
#define KESTRELFS_TOOLS_CLI_ADMIN_AUTO_BALANCE_REPORT_H_

#include <array>
#include <string>
#include <string_view>

#include "kestrelfs/balance.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

// In the order of BalancePolicy.
inline constexpr std::array<std::string_view, 4> kPolicyNames = {"off", "count", "cost", "learned"};

Json AutoBalanceJson(const AutoBalanceStatus& status);
// One line, with the policy and its epoch.
std::string AutoBalanceText(const AutoBalanceStatus& status);
// That, and its last decision and move.
void PrintAutoBalance(const AutoBalanceStatus& status);

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ADMIN_AUTO_BALANCE_REPORT_H_
