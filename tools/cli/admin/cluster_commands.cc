// resize, drain, spread and upgrade. The cluster goes on with each if the command is interrupted.
#include <algorithm>
#include <nlohmann/json.hpp>

#include "absl/strings/numbers.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/admin.h"
#include "tools/cli/admin/follow.h"
#include "tools/cli/admin/status_report.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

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

absl::Status Upgrade(Invocation& invocation) {
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).Upgrade());
  PrintLine("the cluster uses this release's formats; start no server of an earlier one");
  return absl::OkStatus();
}

absl::Status Spread(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_RETURN_IF_ERROR(Admin(invocation.client()).StartSpread(arguments.bytes_per_second));
  bool paused = arguments.bytes_per_second == 0;
  KFS_RETURN_IF_ERROR(Follow(invocation, [&](const ClusterStatus& status) {
    paused = status.spread_bytes_per_second == 0;
    return paused ? "" : SpreadText(status);
  }));
  PrintLine(paused           ? "no copies move until the rate is raised"
            : arguments.wait ? "the data nodes are even"
                             : "the data nodes are being evened out");
  return absl::OkStatus();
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
