// status, df, fsck and exception.
#include <nlohmann/json.hpp>

#include "cli/commands.h"
#include "cli/output.h"
#include "cli/status_report.h"
#include "common/status.h"
#include "common/strings.h"
#include "kestrelfs/admin.h"

namespace kestrelfs::cli {

absl::Status ShowStatus(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(invocation.client()).Status());
  if (invocation.arguments().json) {
    PrintJson(StatusJson(status));
  } else {
    PrintStatus(status);
  }
  return Availability(status);
}

absl::Status DiskFree(Invocation& invocation) {
  KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(invocation.client()).Status());
  KFS_RETURN_IF_ERROR(Availability(status));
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
