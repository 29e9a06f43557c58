// Drops the versions that no snapshot needs, and counts what the others hold.
//
// clang-format off
// Invariants:
//  - It judges no version whose `until` is above the epoch of its view, which may lack its snapshot.
//  - It looks only at what is queued, or filed under a snapshot that has been deleted.
//  - It rests during a migration and a restore, when records are not all in their places.
//  - A version's shares become garbage in the commit that drops it.
// clang-format on
#ifndef KESTRELFS_SERVER_BACKGROUND_PRUNER_H_
#define KESTRELFS_SERVER_BACKGROUND_PRUNER_H_

#include <cstdint>
#include <functional>
#include <string>

#include "common/base/log.h"
#include "common/kv/database.h"
#include "common/rpc/cluster.h"
#include "common/threads/periodic.h"

namespace kestrelfs::server {

// The MNode's role owns it. All of it runs on a thread of its own, which waits for other MNodes.
class Pruner {
 public:
  Pruner(Scheduler& scheduler, kv::Database& database, uint32_t group,
         std::function<rpc::ViewPtr()> view);

 private:
  absl::Status RunPass(const StopSignal& stop);
  // Adds the directories that were there before the first snapshot to the index of places.
  absl::Status IndexPlaces(const StopSignal& stop);
  // Handles one page from `cursor` on, and moves that on, or empties it at the table's end.
  absl::Status PrunePage(const rpc::ClusterView& view, std::string& cursor, const StopSignal& stop);

  const Clock& clock_;
  kv::Database& database_;
  const uint32_t group_;
  const std::function<rpc::ViewPtr()> view_;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_PRUNER_H_
