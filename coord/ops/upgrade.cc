#include "coord/ops/upgrade.h"

#include <algorithm>
#include <string>
#include <vector>

#include "absl/strings/str_join.h"
#include "common/base/strings.h"
#include "common/rules/formats.h"

namespace kestrelfs::coord::ops {
namespace {

absl::Status CheckAllKnow(rpc::Census& census, const v1::ClusterMap& map, uint32_t format) {
  constexpr size_t kMostNamed = 8;
  std::vector<std::string> laggards;
  for (const rpc::Respondent& server :
       census.Take(map, "", /*with_clients=*/false, std::chrono::seconds(3))) {
    if (laggards.size() == kMostNamed || server.process.format() >= format) continue;
    laggards.push_back(server.status.ok()
                           ? Cat(server.Name(), " runs ", Printable(server.process.release()))
                           : Cat(server.Name(), " does not answer"));
  }
  if (laggards.empty()) return absl::OkStatus();
  return Error(ENOSYS, Cat("every server must be up, and run this release: ",
                           absl::StrJoin(laggards, "; ")));
}

}  // namespace

absl::Status Upgrade(MapStore& maps, MNodeClient& mnodes, rpc::Census census,
                     replication::Registry* registry, uint32_t format, Instant deadline) {
  if (format > rules::kNewestFormat)
    return Error(ENOSYS, "the coordinator runs an earlier release than this command");
  if (registry != nullptr && format > maps.view()->map().format()) {
    if (maps.view()->map().has_migration()) return BeingMoved();
    KFS_RETURN_IF_ERROR(CheckAllKnow(census, maps.view()->map(), format));
    KFS_RETURN_IF_ERROR(registry->RaiseFormat(format));
    KFS_RETURN_IF_ERROR(CheckAllKnow(census, maps.view()->map(), format));
  }
  KFS_RETURN_IF_ERROR(maps.Update([&](v1::ClusterMap& map) {
    if (format <= map.format()) return absl::OkStatus();
    // Its windows so far have passed over the tables that the format adds.
    if (map.has_migration()) return BeingMoved();
    // What lacks copies now has not been queued.
    if (map.repair_round() != 0) map.set_repair_round(map.repair_round() + 1);
    map.set_format(format);
    return absl::OkStatus();
  }));
  return mnodes.Broadcast(maps.PushMapOp(), deadline).status();
}

}  // namespace kestrelfs::coord::ops
