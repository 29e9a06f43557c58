// resize, rebalance and drain. The cluster goes on with each if the command is interrupted.
#include <unistd.h>

#include <algorithm>
#include <numeric>
#include <thread>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/status_report.h"
#include "common/status.h"
#include "common/strings.h"
#include "common/time.h"
#include "kestrelfs/admin.h"

namespace kestrelfs::cli {

namespace {

// Asks `pending` what is still going on, until that is nothing. A failover may come in between.
absl::Status Follow(const Invocation& invocation,
                    const std::function<std::string(const ClusterStatus&)>& pending) {
  const Admin admin(invocation.client());
  Instant heard = Now();
  Instant told = Now();
  for (Backoff backoff; invocation.arguments().wait; std::this_thread::sleep_for(backoff.Next())) {
    const absl::StatusOr<ClusterStatus> status = admin.Status();
    if (!status.ok() || !status->coordinator_health.ok()) {
      if (Now() - heard < FromSeconds(invocation.arguments().timeout_seconds)) continue;
      return status.ok() ? status->coordinator_health : status.status();
    }
    heard = Now();
    const std::string doing = pending(*status);
    if (doing.empty()) break;
    if (Now() - told < std::chrono::seconds(5)) continue;
    told = Now();
    std::fputs(Cat(doing, "\n").c_str(), stderr);
  }
  return absl::OkStatus();
}

double LargestShare(const std::vector<uint64_t>& inodes) {
  const uint64_t total = std::accumulate(inodes.begin(), inodes.end(), uint64_t{0});
  return total == 0
             ? 0
             : 100.0 * static_cast<double>(std::ranges::max(inodes)) / static_cast<double>(total);
}

void PrintPlan(const BalanceReport& report, const Arguments& arguments) {
  Json changes = Json::array();
  std::vector<std::vector<std::string>> rows = {{"CHANGE", "INODES", "NAME"}};
  for (const BalanceReport::Change& change : report.changes) {
    changes.push_back(ExceptionJson(change.exception));
    if (change.removed) changes.back()["kind"] = "none";
    changes.back()["inodes"] = change.inodes;
    rows.push_back({change.removed ? "remove" : ExceptionText(change.exception), Cat(change.inodes),
                    ForDisplay(change.exception.name)});
  }
  if (arguments.json) {
    return PrintJson({{"dry_run", arguments.dry_run},
                      {"epsilon", report.epsilon},
                      {"changes", changes},
                      {"before", report.before},
                      {"after", report.after}});
  }
  if (!report.changes.empty()) PrintTable(rows);
  PrintLine(absl::StrFormat(
      "%s: the fullest group has %.2f%% of the inodes, then %.2f%%; the limit is %.2f%%",
      report.changes.empty() ? "no change"
      : arguments.dry_run    ? "dry run"
                             : "rebalancing",
      LargestShare(report.before), LargestShare(report.after),
      100 * (1.0 / static_cast<double>(report.before.size()) + report.epsilon)));
}

}  // namespace

absl::Status Resize(Invocation& invocation) {
  const uint32_t groups = invocation.arguments().mnodes.value_or(0);
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).StartResize(groups));
  KFS_RETURN_IF_ERROR(Follow(invocation, MigrationText));
  const bool done = invocation.arguments().wait;
  invocation.arguments().json
      ? PrintJson({{"groups", groups}, {"done", done}})
      : PrintLine(Cat("the cluster ", done ? "has " : "will have ", groups, " MNode groups"));
  return absl::OkStatus();
}

absl::Status Rebalance(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(
      const BalanceReport report,
      Admin(invocation.client()).StartRebalance({arguments.epsilon, arguments.dry_run}));
  PrintPlan(report, arguments);
  return arguments.dry_run ? absl::OkStatus() : Follow(invocation, MigrationText);
}

absl::Status Drain(Invocation& invocation) {
  const Admin admin(invocation.client());
  const std::string& named = invocation.arguments().paths.front();
  uint32_t id = 0;
  if (!absl::SimpleAtoi(named, &id)) {
    KFS_ASSIGN_OR_RETURN(const ClusterStatus status, admin.Status());
    const auto found = std::ranges::find(status.stores, named, &StoreStatus::address);
    if (found == status.stores.end())
      return Error(ENOENT, Cat("there is no data node at ", Quote(named)));
    id = found->id;
  }
  KFS_RETURN_IF_ERROR(admin.StartDrain(id));
  KFS_RETURN_IF_ERROR(Follow(invocation, [&](const ClusterStatus& status) {
    if (std::ranges::count(status.stores, id, &StoreStatus::id) == 0) return std::string();
    return Cat("draining: ", std::ranges::count(status.mnodes, true, &MNodeStatus::repaired),
               " of ", status.mnodes.size(), " MNode groups have all their copies elsewhere");
  }));
  PrintLine(
      Cat("data node ", id, invocation.arguments().wait ? " is drained; stop it" : " is draining"));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
