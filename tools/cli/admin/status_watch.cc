#include "tools/cli/admin/status_watch.h"

#include <unistd.h>

#include <cstdio>
#include <nlohmann/json.hpp>
#include <thread>

#include "absl/strings/str_format.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/error.h"
#include "tools/cli/admin/status_report.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

namespace {

// An MNode's counters, as rates for each second.
struct Load {
  double ops = 0;
  double messages = 0;
  double mutations = 0;
  double commits = 0;
  double forwarded = 0;
  double busy = 0;
};

Load LoadOf(const MNodeStatus& now, const ClusterStatus& earlier, double seconds) {
  if (now.group >= earlier.mnodes.size()) return {};
  const MNodeStatus& then = earlier.mnodes[now.group];
  // A new primary counts from 0.
  if (!now.health.ok() || !then.health.ok() || then.primary != now.primary || then.ops > now.ops)
    return {};
  auto rate = [&](auto MNodeStatus::*counter) {
    return static_cast<double>(now.*counter - then.*counter) / seconds;
  };
  return {rate(&MNodeStatus::ops),       rate(&MNodeStatus::messages),
          rate(&MNodeStatus::mutations), rate(&MNodeStatus::commits),
          rate(&MNodeStatus::forwarded), rate(&MNodeStatus::busy_seconds)};
}

void PrintLoadAsJson(const ClusterStatus& status, const ClusterStatus& earlier, double seconds) {
  Json json = StatusJson(status);
  for (const MNodeStatus& node : status.mnodes) {
    const Load load = LoadOf(node, earlier, seconds);
    json["mnodes"][node.group]["per_second"] = {
        {"ops", load.ops},         {"messages", load.messages},   {"mutations", load.mutations},
        {"commits", load.commits}, {"forwarded", load.forwarded}, {"busy_seconds", load.busy}};
  }
  PrintLine(json.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace));
}

void PrintLoad(const ClusterStatus& status, const ClusterStatus& earlier, double seconds) {
  if (isatty(STDOUT_FILENO) != 0) std::fputs("\x1b[H\x1b[2J", stdout);
  PrintLine(Cat(TimeText(WallNanos()), "  ", HealthText(status)));
  auto whole = [](double value) { return absl::StrFormat("%.0f", value); };
  std::vector<std::vector<std::string>> rows = {
      {"MNODE", "INODES", "OPS/S", "OPS/MESSAGE", "CHANGES/S", "COMMITS/S", "FORWARDS/S", "BUSY"}};
  for (const MNodeStatus& node : status.mnodes) {
    const Load load = LoadOf(node, earlier, seconds);
    rows.push_back({Cat(node.group), Cat(node.inodes), whole(load.ops),
                    load.messages == 0 ? "-" : absl::StrFormat("%.1f", load.ops / load.messages),
                    whole(load.mutations), whole(load.commits), whole(load.forwarded),
                    whole(100 * load.busy) + "%"});
    if (!node.health.ok()) rows.back() = {Cat(node.group), "down"};
  }
  PrintTable(rows);
  uint64_t used = 0;
  uint64_t free = 0;
  for (const StoreStatus& store : status.stores) {
    used += store.used_bytes;
    free += store.free_bytes;
  }
  PrintLine(Cat("data nodes: ", HumanBytes(used), " used, ", HumanBytes(free), " free\n",
                MigrationText(status)));
}

}  // namespace

absl::Status WatchStatus(const Admin& admin, const Arguments& arguments) {
  ClusterStatus earlier = admin.Status().value_or(ClusterStatus());
  Instant looked = Now();
  for (uint64_t shown = 0; shown < arguments.count.value_or(UINT64_MAX); ++shown) {
    std::this_thread::sleep_for(FromSeconds(arguments.interval_seconds));
    const absl::StatusOr<ClusterStatus> status = admin.Status();
    const double seconds =
        std::chrono::duration<double>(Now() - std::exchange(looked, Now())).count();
    if (status.ok()) {
      (arguments.json ? PrintLoadAsJson : PrintLoad)(*status, earlier, seconds);
    } else if (ErrnoOf(status.status()) == EACCES) {
      return status.status();
    } else {
      const std::string line = Cat("unavailable: ", status.status().message());
      PrintLine(arguments.json ? Json({{"health", line}}).dump() : line);
    }
    earlier = status.value_or(ClusterStatus());
    if (std::fflush(stdout) != 0) break;
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
