#include "tools/cli/admin/status_report.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "common/base/limits.h"
#include "common/base/strings.h"
#include "tools/cli/admin/auto_balance_report.h"

namespace kestrelfs::cli {

namespace {

Json WithHealth(Json json, const absl::Status& health) {
  if (!health.ok()) json["error"] = std::string(health.message());
  return json;
}

Json VersionJson(const std::string& release) { return release.empty() ? Json() : Json(release); }

// One version, or that of each replica where they differ.
std::string VersionsText(const std::vector<ReplicaStatus>& replicas) {
  std::vector<std::string> each;
  each.reserve(replicas.size());
  for (const ReplicaStatus& replica : replicas)
    each.push_back(Cat(replica.release.empty() ? "?" : replica.release, " at ", replica.address));
  const bool same =
      !replicas.empty() && std::ranges::count(replicas, replicas.front().release,
                                              &ReplicaStatus::release) == std::ssize(replicas);
  return same ? replicas.front().release : absl::StrJoin(each, ", ");
}

Json DisksJson(const std::vector<DiskStatus>& disks) {
  Json json = Json::array();
  for (const DiskStatus& disk : disks) {
    Json& added = json.emplace_back();
    SetBytes(added, "path", disk.path);
    added.update({{"state", disk.failure.empty() ? "up" : "failed"},
                  {"used_bytes", disk.used_bytes},
                  {"free_bytes", disk.free_bytes}});
    if (!disk.failure.empty()) added["error"] = disk.failure;
  }
  return json;
}

Json ReplicasJson(const std::vector<ReplicaStatus>& replicas) {
  Json json = Json::array();
  for (const ReplicaStatus& replica : replicas)
    json.push_back({{"addr", replica.address},
                    {"in_sync", replica.in_sync},
                    {"learner", replica.learner},
                    {"version", VersionJson(replica.release)}});
  return json;
}

std::string InSyncText(const ClusterStatus& status, const std::vector<ReplicaStatus>& replicas) {
  return Cat(std::ranges::count(replicas, true, &ReplicaStatus::in_sync), "/", status.replicas);
}

std::string LearnersText(const std::vector<ReplicaStatus>& replicas) {
  const auto count = std::ranges::count(replicas, true, &ReplicaStatus::learner);
  return count == 0 ? "" : Cat(", ", count, count == 1 ? " learner" : " learners");
}

std::string StateText(const StoreStatus& store) {
  if (store.draining) return "draining";
  return store.lost ? "lost" : store.health.ok() ? "up" : "down";
}

Json MNodeJson(const MNodeStatus& node) {
  return WithHealth({{"group", node.group},
                     {"primary", node.primary},
                     {"replicas", ReplicasJson(node.replicas)},
                     {"inodes", node.inodes},
                     {"ops", node.ops},
                     {"messages", node.messages},
                     {"forwarded", node.forwarded},
                     {"busy_seconds", node.busy_seconds},
                     {"follower_reads", node.follower_reads},
                     {"follower_batches", node.follower_batches},
                     {"mutations", node.mutations},
                     {"commits", node.commits},
                     {"directory_fetches", node.directory_fetches},
                     {"cached_directories", node.cached_directories},
                     {"locks", node.locks},
                     {"pending_reclaim", node.pending_reclaim},
                     {"used_bytes", node.used_bytes},
                     {"file_bytes", node.file_bytes},
                     {"disk_full", node.disk_full},
                     {"repaired", node.repaired}},
                    node.health);
}

Json StoreJson(const StoreStatus& store) {
  return WithHealth({{"id", store.id},
                     {"addr", store.address},
                     {"host", store.host},
                     {"state", StateText(store)},
                     {"used_bytes", store.used_bytes},
                     {"live_bytes", store.live_bytes},
                     {"free_bytes", store.free_bytes},
                     {"blobs", store.blobs},
                     {"damaged_blobs", store.damaged_blobs},
                     {"cached_bytes", store.cached_bytes},
                     {"cache_limit", store.cache_limit},
                     {"version", VersionJson(store.release)},
                     {"disks", DisksJson(store.disks)}},
                    store.health);
}

void PrintMNodes(const ClusterStatus& status) {
  std::vector<std::vector<std::string>> rows = {
      {"MNODE", "PRIMARY", "IN SYNC", "INODES", "OPS", "MESSAGES", "FORWARDED", "BUSY", "VERSION"}};
  for (const MNodeStatus& node : status.mnodes) {
    rows.push_back({Cat(node.group), node.primary,
                    InSyncText(status, node.replicas) + LearnersText(node.replicas),
                    Cat(node.inodes), Cat(node.ops), Cat(node.messages), Cat(node.forwarded),
                    absl::StrFormat("%.2f s", node.busy_seconds), VersionsText(node.replicas)});
    if (!node.health.ok()) rows.back() = {Cat(node.group), node.primary, "down"};
  }
  rows.push_back({"coord", status.coordinator,
                  status.coordinator_health.ok() ? InSyncText(status, status.coordinators) : "down",
                  "", "", "", "", "", VersionsText(status.coordinators)});
  PrintTable(rows);
}

void PrintPins(const std::vector<PinStatus>& pins) {
  std::vector<std::vector<std::string>> rows = {{"PINNED TO", "BY", "PATH"}};
  for (const PinStatus& pin : pins)
    rows.push_back({Cat(pin.group), pin.by_policy ? "policy" : "hand",
                    pin.path.empty() ? "(removed)" : ForDisplay(pin.path)});
  PrintLine("");
  PrintTable(rows);
}

void PrintStores(const ClusterStatus& status) {
  std::vector<std::vector<std::string>> rows = {{"STORE", "ADDRESS", "STATE", "BLOBS", "DAMAGED",
                                                 "USED", status.storage.empty() ? "FREE" : "CACHED",
                                                 "VERSION"}};
  for (const StoreStatus& store : status.stores) {
    rows.push_back({Cat(store.id), store.address, StateText(store), Cat(store.blobs),
                    Cat(store.damaged_blobs), HumanBytes(store.used_bytes),
                    HumanBytes(store.free_bytes)});
    if (!status.storage.empty())
      rows.back().back() =
          Cat(HumanBytes(store.cached_bytes), " of ", HumanBytes(store.cache_limit));
    rows.back().push_back(store.release);
    if (!store.health.ok()) rows.back().resize(3);
    for (const DiskStatus& disk : store.disks) {
      rows.push_back({"", ForDisplay(disk.path), "up", "", "", HumanBytes(disk.used_bytes),
                      HumanBytes(disk.free_bytes)});
      if (!disk.failure.empty()) rows.back() = {"", ForDisplay(disk.path), "failed"};
    }
  }
  PrintTable(rows);
}

}  // namespace

Json ExceptionJson(const PlacementException& exception) {
  Json json;
  SetBytes(json, "name", exception.name);
  json["kind"] = exception.group ? "override" : "path-walk";
  if (exception.group) json["group"] = *exception.group;
  if (exception.automatic) json["automatic"] = true;
  if (exception.by_policy) json["by_policy"] = true;
  return json;
}

std::string ExceptionText(const PlacementException& exception) {
  return exception.group ? Cat("override to ", *exception.group) : "path-walk";
}

std::string MigrationText(const ClusterStatus& status) {
  if (!status.migration) return "";
  uint64_t inodes = 1;
  for (const MNodeStatus& node : status.mnodes) inodes += node.inodes;
  return Cat("moving files, to ", status.migration->groups, " MNode groups: about ",
             std::min<uint64_t>(99, 100 * status.migration->swept_inodes / inodes), "% done");
}

std::string SpreadText(const ClusterStatus& status) {
  if (!status.spreading) return "";
  return status.spread_bytes_per_second == 0
             ? "evening out the data nodes: paused"
             : Cat("evening out the data nodes, at up to ",
                   HumanBytes(status.spread_bytes_per_second), " a second");
}

std::string HealthText(const ClusterStatus& status) {
  std::vector<std::string> troubles;
  auto note_group = [&](const std::string& name, const absl::Status& health,
                        const std::vector<ReplicaStatus>& replicas) {
    if (!health.ok()) {
      troubles.push_back(Cat(name, " is down"));
    } else if (std::ranges::count(replicas, true, &ReplicaStatus::in_sync) < status.replicas) {
      troubles.push_back(Cat(name, " has ", InSyncText(status, replicas), " replicas"));
    }
  };
  note_group("the coordinator", status.coordinator_health, status.coordinators);
  for (const MNodeStatus& node : status.mnodes) {
    note_group(Cat("mnode ", node.group), node.health, node.replicas);
    if (node.disk_full) troubles.push_back(Cat("mnode ", node.group, " is full"));
  }
  for (const StoreStatus& store : status.stores) {
    if (!store.health.ok() || store.free_bytes < kMaxBlobBytes)
      troubles.push_back(
          Cat("store ", store.id, " is ", store.health.ok() ? "full" : StateText(store)));
    if (std::ranges::any_of(store.disks,
                            [](const DiskStatus& disk) { return !disk.failure.empty(); }))
      troubles.push_back(Cat("store ", store.id, " has a failed disk"));
    if (store.damaged_blobs > 0) troubles.push_back(Cat("store ", store.id, " has damaged blobs"));
  }
  if (status.restoring) troubles.emplace_back("a restore has not finished");
  if (troubles.empty()) return "healthy";
  return Cat(Availability(status).ok() ? "degraded: " : "unavailable: ",
             absl::StrJoin(troubles, "; "));
}

Json StatusJson(const ClusterStatus& status) {
  const Json coordinator = {{"primary", status.coordinator},
                            {"replicas", ReplicasJson(status.coordinators)}};
  Json json = {
      {"health", HealthText(status)},
      {"map_version", status.map_version},
      {"replicas", status.replicas},
      {"copies", status.copies},
      {"storage", Printable(status.storage)},
      {"coordinator", WithHealth(coordinator, status.coordinator_health)},
      {"mnodes", Json::array()},
      {"stores", Json::array()},
      {"exceptions", Json::array()},
      {"pins", Json::array()},
      {"migration", nullptr},
      {"upgradable", status.upgradable},
      {"spreading", status.spreading},
      {"spread_rate", status.spread_bytes_per_second},
      {"backup_every_seconds", status.backup_period ? Json(status.backup_period->count()) : Json()},
      {"last_backup_ns", status.last_backup_ns ? Json(*status.last_backup_ns) : Json()},
      {"auto_balance", status.auto_balance ? AutoBalanceJson(*status.auto_balance) : Json()}};
  for (const PinStatus& pin : status.pins) {
    Json& added = json["pins"].emplace_back();
    SetBytes(added, "path", pin.path);
    added.update({{"group", pin.group}, {"by_policy", pin.by_policy}});
  }
  for (const MNodeStatus& node : status.mnodes) json["mnodes"].push_back(MNodeJson(node));
  for (const StoreStatus& store : status.stores) json["stores"].push_back(StoreJson(store));
  for (const PlacementException& exception : status.exceptions)
    json["exceptions"].push_back(ExceptionJson(exception));
  if (status.migration)
    json["migration"] = {{"groups", status.migration->groups},
                         {"swept_inodes", status.migration->swept_inodes}};
  return json;
}

void PrintStatus(const ClusterStatus& status) {
  PrintLine(Cat(HealthText(status), "\n"));
  PrintMNodes(status);
  PrintLine("");
  PrintStores(status);
  if (status.migration) PrintLine(Cat("\n", MigrationText(status)));
  if (status.spreading) PrintLine(Cat("\n", SpreadText(status)));
  if (status.upgradable)
    PrintLine("\nit keeps to an earlier release's formats, until 'kestrelfs upgrade'");
  if (!status.storage.empty()) {
    PrintLine(
        status.last_backup_ns
            ? Cat("\nthe bucket has the metadata as of ", TimeText(*status.last_backup_ns))
        : status.backup_period
            ? "\nthe metadata is on its way to the bucket"
            : "\nno schedule puts the metadata into the bucket; see 'kestrelfs backup --every'");
  }
  if (status.auto_balance && status.auto_balance->policy != BalancePolicy::kOff) {
    PrintLine("");
    PrintAutoBalance(*status.auto_balance);
  }
  if (!status.pins.empty()) PrintPins(status.pins);
  if (status.exceptions.empty()) return;
  std::vector<std::vector<std::string>> rows = {{"EXCEPTION", "BY", "NAME"}};
  for (const PlacementException& exception : status.exceptions)
    rows.push_back({ExceptionText(exception),
                    exception.automatic   ? "balancer"
                    : exception.by_policy ? "policy"
                                          : "hand",
                    ForDisplay(exception.name)});
  PrintLine("");
  PrintTable(rows);
}

absl::Status Availability(const ClusterStatus& status) {
  absl::Status health = status.coordinator_health;
  for (const MNodeStatus& node : status.mnodes) health.Update(node.health);
  uint32_t down = 0;
  for (const StoreStatus& store : status.stores) {
    if (!store.health.ok() &&
        ++down >= (status.storage.empty() ? status.copies : status.stores.size()))
      health.Update(store.health);
  }
  return health;
}

}  // namespace kestrelfs::cli
