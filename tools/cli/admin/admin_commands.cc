// status, df and exception.
#include <nlohmann/json.hpp>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/admin.h"
#include "tools/cli/admin/status_report.h"
#include "tools/cli/admin/status_watch.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

absl::Status ShowStatus(Invocation& invocation) {
  if (invocation.arguments().watch)
    return WatchStatus(Admin(invocation.client()), invocation.arguments());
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
  uint64_t file_bytes = 0;
  uint64_t held_bytes = 0;
  uint64_t metadata = 0;
  uint64_t data = 0;
  uint64_t free = 0;
  for (const MNodeStatus& node : status.mnodes) {
    inodes += node.inodes;
    file_bytes += node.file_bytes;
    held_bytes += node.snapshot_bytes;
    metadata += node.used_bytes;
  }
  for (const StoreStatus& store : status.stores) {
    data += store.used_bytes;
    free += store.free_bytes;
  }
  if (invocation.arguments().json) {
    PrintJson({{"inodes", inodes},
               {"file_bytes", file_bytes},
               {"used_bytes", data + metadata},
               {"data_bytes", data},
               {"metadata_bytes", metadata},
               {"free_bytes", free},
               {"snapshot_bytes", held_bytes}});
  } else {
    PrintTable({{"INODES", "FILE SIZES", "USED", "DATA", "METADATA", "FREE", "IN SNAPSHOTS"},
                {Cat(inodes), HumanBytes(file_bytes), HumanBytes(data + metadata), HumanBytes(data),
                 HumanBytes(metadata), HumanBytes(free), HumanBytes(held_bytes)}});
  }
  return absl::OkStatus();
}

absl::Status AddException(Invocation& invocation) {
  return Admin(invocation.client())
      .SetException({invocation.arguments().paths.front(), invocation.arguments().group});
}

absl::Status RemoveException(Invocation& invocation) {
  return Admin(invocation.client()).RemoveException(invocation.arguments().paths.front());
}

}  // namespace kestrelfs::cli
