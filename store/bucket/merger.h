#ifndef KESTRELFS_STORE_BUCKET_MERGER_H_
#define KESTRELFS_STORE_BUCKET_MERGER_H_

#include <cstdint>
#include <set>
#include <span>
#include <string>

#include "common/base/log.h"
#include "common/base/time.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "store/bucket/bucket.h"

namespace kestrelfs::store {

// Keeps the catalog up to date, merges small packs into large ones, rewrites those that are half
// dead, and deletes what that retires. A data node looks after its own packs, and after others'
// only once they have been left alone for long.
//
// The Cache owns it. All its work runs on its own thread until it is destroyed, so it has no lock.
class Merger {
 public:
  Merger(Scheduler& scheduler, Bucket& bucket);

 private:
  absl::Status RunPass(const StopSignal& stop);
  absl::Status MergeSome(std::span<const PackName> packs);

  const Clock& clock_;
  Bucket& bucket_;
  Instant next_listing_;
  Instant next_pass_;
  Instant next_foreign_pass_;
  uint64_t changes_seen_ = 0;
  std::string fold_cursor_;
  std::set<PackName> left_alone_;  // Others' that were due at the last foreign pass.
  std::set<PackName> broken_;      // Those that could not be merged, and are not tried again.
  FailureLog failures_;
  Periodic thread_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_MERGER_H_
