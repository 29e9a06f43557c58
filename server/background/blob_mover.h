// Moves the copies of an MNode's files, as the cluster map's Spread says.
//
// clang-format off
// Invariants:
//  - A blob lists its new data node only once that has it on disk, and the old one goes in that commit.
//  - That commit finds the blob unshared, its key unlocked, and no migration, so no other record has the old list.
//  - The old copy is garbage, and so outlasts the readers that have the old list.
//  - It is deleted only if it has not been put since, so a repair may choose that data node again.
// clang-format on

#ifndef KESTRELFS_SERVER_BACKGROUND_BLOB_MOVER_H_
#define KESTRELFS_SERVER_BACKGROUND_BLOB_MOVER_H_

#include <atomic>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "common/base/log.h"
#include "common/kv/database.h"
#include "common/rpc/cluster.h"
#include "common/rules/spread.h"
#include "common/threads/periodic.h"
#include "server/background/blob_repair.h"
#include "server/namespace/shard.h"

namespace kestrelfs::server {

// The MNode's role owns it. All its work runs on a thread of its own, which waits for the data
// nodes.
class BlobMover {
 public:
  BlobMover(Scheduler& scheduler, kv::Database& database, uint32_t group,
            security::ChannelCredentialsPtr credentials, std::function<rpc::ViewPtr()> view);

  uint64_t moved_bytes() const { return moved_bytes_; }

 private:
  struct Transfer {
    BlobRepair::Item item;
    std::vector<rules::CopyMove> moves;
  };

  struct Page {
    std::vector<std::string> keys;
    std::map<BlobId, Transfer> transfers;
    std::map<uint32_t, uint32_t> store_times;
    v1::SpreadMark next;
    uint64_t repair_round = 0;
  };

  // Returns whether there is more to do.
  absl::StatusOr<bool> MovePage(const StopSignal& stop);
  absl::Status Choose(const v1::ClusterMap& map, Page& page);
  void CopyAtRate(Page& page, const StopSignal& stop);
  absl::Status Commit(const Page& page);
  // Returns whether it has changed the blob.
  static bool Relist(Shard& shard, const v1::ClusterMap& map, const Page& page,
                     const v1::Inode& inode, v1::Blob& blob);

  Scheduler& scheduler_;
  kv::Database& database_;
  const uint32_t group_;
  const std::function<rpc::ViewPtr()> view_;
  BlobRepair copier_;
  std::atomic<uint64_t> moved_bytes_ = 0;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_BLOB_MOVER_H_
