// status, df, fsck and exception.
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "common/status.h"
#include "common/strings.h"
#include "kestrelfs/admin.h"

namespace kestrelfs::cli {

namespace {

Json WithHealth(Json json, const absl::Status& health) {
  if (!health.ok()) json["error"] = std::string(health.message());
  return json;
}

Json StatusJson(const ClusterStatus& status) {
  Json json = {{"map_version", status.map_version},
               {"mnodes", Json::array()},
               {"stores", Json::array()},
               {"exceptions", Json::array()}};
  for (const MNodeStatus& node : status.mnodes) {
    json["mnodes"].push_back(WithHealth({{"group", node.group},
                                         {"primary", node.primary},
                                         {"inodes", node.inodes},
                                         {"ops", node.ops},
                                         {"messages", node.messages},
                                         {"forwarded", node.forwarded},
                                         {"busy_seconds", node.busy_seconds},
                                         {"mutations", node.mutations},
                                         {"commits", node.commits},
                                         {"directory_fetches", node.directory_fetches},
                                         {"cached_directories", node.cached_directories},
                                         {"locks", node.locks},
                                         {"pending_reclaim", node.pending_reclaim},
                                         {"used_bytes", node.used_bytes}},
                                        node.health));
  }
  for (const StoreStatus& store : status.stores) {
    json["stores"].push_back(WithHealth({{"id", store.id},
                                         {"addr", store.address},
                                         {"used_bytes", store.used_bytes},
                                         {"live_bytes", store.live_bytes},
                                         {"free_bytes", store.free_bytes},
                                         {"blobs", store.blobs}},
                                        store.health));
  }
  for (const PlacementException& exception : status.exceptions) {
    Json entry;
    SetBytes(entry, "name", exception.name);
    entry["kind"] = exception.group ? "override" : "path-walk";
    if (exception.group) entry["group"] = *exception.group;
    json["exceptions"].push_back(entry);
  }
  return json;
}

void PrintStatus(const ClusterStatus& status) {
  std::vector<std::vector<std::string>> rows = {
      {"MNODE", "PRIMARY", "INODES", "OPS", "MESSAGES", "FORWARDED", "BUSY"}};
  for (const MNodeStatus& node : status.mnodes) {
    rows.push_back({Cat(node.group), node.primary, Cat(node.inodes), Cat(node.ops),
                    Cat(node.messages), Cat(node.forwarded),
                    absl::StrFormat("%.2f s", node.busy_seconds)});
    if (!node.health.ok()) rows.back() = {Cat(node.group), node.primary, "down"};
  }
  PrintTable(rows);
  rows = {{"STORE", "ADDRESS", "BLOBS", "USED", "FREE"}};
  for (const StoreStatus& store : status.stores) {
    rows.push_back({Cat(store.id), store.address, Cat(store.blobs), HumanBytes(store.used_bytes),
                    HumanBytes(store.free_bytes)});
    if (!store.health.ok()) rows.back() = {Cat(store.id), store.address, "down"};
  }
  PrintLine("");
  PrintTable(rows);
  if (status.exceptions.empty()) return;
  rows = {{"EXCEPTION", "NAME"}};
  for (const PlacementException& exception : status.exceptions) {
    rows.push_back({exception.group ? Cat("override to ", *exception.group) : "path-walk",
                    ForDisplay(exception.name)});
  }
  PrintLine("");
  PrintTable(rows);
}

absl::Status Health(const ClusterStatus& status) {
  absl::Status health;
  for (const MNodeStatus& node : status.mnodes) health.Update(node.health);
  for (const StoreStatus& store : status.stores) health.Update(store.health);
  return health;
}

}  // namespace

absl::Status ShowStatus(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(invocation.client()).Status());
  if (invocation.arguments().json) {
    PrintJson(StatusJson(status));
  } else {
    PrintStatus(status);
  }
  return Health(status);
}

absl::Status DiskFree(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(invocation.client()).Status());
  KFS_RETURN_IF_ERROR(Health(status));
  uint64_t inodes = 0;
  uint64_t metadata = 0;
  uint64_t data = 0;
  uint64_t free = 0;
  for (const MNodeStatus& node : status.mnodes) {
    inodes += node.inodes;
    metadata += node.used_bytes;
  }
  for (const StoreStatus& store : status.stores) {
    data += store.used_bytes;
    free += store.free_bytes;
  }
  if (invocation.arguments().json) {
    PrintJson({{"inodes", inodes},
               {"used_bytes", data + metadata},
               {"data_bytes", data},
               {"metadata_bytes", metadata},
               {"free_bytes", free}});
  } else {
    PrintTable({{"INODES", "USED", "DATA", "METADATA", "FREE"},
                {Cat(inodes), HumanBytes(data + metadata), HumanBytes(data), HumanBytes(metadata),
                 HumanBytes(free)}});
  }
  return absl::OkStatus();
}

absl::Status Fsck(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(
      const FsckReport report,
      Admin(invocation.client()).Fsck({.read_data = !invocation.arguments().quick}));
  if (invocation.arguments().json) {
    Json json = {{"clean", report.problems.empty()},
                 {"directories", report.directories},
                 {"files", report.files},
                 {"symlinks", report.symlinks},
                 {"bytes", report.bytes},
                 {"problems", Json::array()}};
    for (const FsckReport::Problem& problem : report.problems) {
      Json entry;
      SetBytes(entry, "path", problem.path);
      entry["problem"] = problem.description;
      json["problems"].push_back(entry);
    }
    PrintJson(json);
  } else {
    for (const FsckReport::Problem& problem : report.problems)
      PrintLine(Cat(Quote(problem.path), ": ", problem.description));
    PrintLine(Cat(report.problems.empty() ? "clean: " : "damaged: ", report.directories,
                  " directories, ", report.files, " files, ", report.symlinks, " symlinks, ",
                  HumanBytes(report.bytes)));
  }
  return report.problems.empty() ? absl::OkStatus()
                                 : Error(EIO, Cat("problems found: ", report.problems.size()));
}

absl::Status AddException(Invocation& invocation) {
  return Admin(invocation.client())
      .SetException({invocation.arguments().paths.front(), invocation.arguments().group});
}

absl::Status RemoveException(Invocation& invocation) {
  return Admin(invocation.client()).RemoveException(invocation.arguments().paths.front());
}

}  // namespace kestrelfs::cli
