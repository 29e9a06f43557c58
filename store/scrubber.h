#ifndef KESTRELFS_STORE_SCRUBBER_H_
#define KESTRELFS_STORE_SCRUBBER_H_

#include "common/base/log.h"
#include "common/threads/periodic.h"
#include "store/blob_index.h"
#include "store/damaged_blobs.h"

namespace kestrelfs::store {

// Reads every blob again and again, past the page cache, and notes those that fail their checksums.
class Scrubber {
 public:
  Scrubber(Segments& segments, BlobIndex& index, DamagedBlobs& damaged, size_t bytes_per_second);

 private:
  absl::Status RunPass(const StopSignal& stop);
  absl::Status ScrubSegment(uint64_t segment, const StopSignal& stop);
  void Condemn(const Placed& blob);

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
