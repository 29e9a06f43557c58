#ifndef KESTRELFS_STORE_SCRUBBER_H_
#define KESTRELFS_STORE_SCRUBBER_H_

#include <cstdint>

#include "common/base/log.h"
#include "common/base/time.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "store/blob_index.h"
#include "store/damaged_blobs.h"
#include "store/segments.h"

namespace kestrelfs::store {

// Reads every blob again and again, past the page cache, and notes those that fail their checksums.
// The data node owns it. All its work runs on its own thread until it is destroyed, so it has no
// lock.
class Scrubber {
 public:
  Scrubber(Scheduler& scheduler, Segments& segments, BlobIndex& index, DamagedBlobs& damaged,
           size_t bytes_per_second);

 private:
  absl::Status RunPass(const StopSignal& stop);
  absl::Status ScrubSegment(uint64_t segment, const StopSignal& stop);
  void MarkDamaged(const PlacedBlob& blob);

  Scheduler& scheduler_;
  Segments& segments_;
  BlobIndex& index_;
  DamagedBlobs& damaged_;
  const size_t bytes_per_second_;
  FailureLog failures_;
  Instant next_pass_;
  Periodic thread_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_SCRUBBER_H_
