#ifndef KESTRELFS_STORE_COMPACTOR_H_
#define KESTRELFS_STORE_COMPACTOR_H_

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "common/base/fault_hook.h"
#include "common/base/log.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "store/blob_index.h"
#include "store/segments.h"

namespace kestrelfs::store {

// Copies the live blobs out of segments that are a quarter dead or more, and removes the segments.
// A segment goes only once the index names nothing in it. Blobs keep their ids and checksums.
//
// A disk without room for a copy has holes punched where the dead blobs are.
//
// It also empties a segment now and then on a disk that is much fuller than another.
//
// A data node without a bucket owns one. All its work, which includes folding the spent ids, runs
// on its own thread until it is destroyed, so it has no lock.
class Compactor {
 public:
  Compactor(Scheduler& scheduler, Segments& segments, BlobIndex& index, FaultHook faults);

 private:
  absl::Status RunPass(const StopSignal& stop);
  absl::Status Compact(uint64_t segment, const StopSignal& stop, bool to_another_disk = false);
  absl::Status EvenOutDisks(const StopSignal& stop);
  absl::Status Punch(const Segments::Info& segment, const StopSignal& stop);
  absl::Status Copy(uint64_t segment, std::vector<PlacedBlob> blobs, bool to_another_disk);

  Scheduler& scheduler_;
  Segments& segments_;
  BlobIndex& index_;
  const FaultHook faults_;
  std::map<uint64_t, uint64_t> previous_live_;
  std::map<uint64_t, uint64_t> punched_at_;  // By segment, its live bytes then.
  std::string fold_cursor_;
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_COMPACTOR_H_
