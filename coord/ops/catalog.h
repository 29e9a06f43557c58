// Keeps the catalog of named snapshots: who may take and delete them, how many, and the schedules.
//
// clang-format off
// Invariants:
//  - A call succeeds only once every MNode has the catalog that it has left.
//  - Room is set aside for all that each schedule keeps, and for one more.
//  - A schedule is due by its newest snapshot's time, so the map is all that a successor needs.
//  - A schedule deletes only its own snapshots, and only past the newest `keep`.
// clang-format on
#ifndef KESTRELFS_COORD_OPS_CATALOG_H_
#define KESTRELFS_COORD_OPS_CATALOG_H_

#include <map>
#include <string>

#include "common/base/mutex.h"
#include "coord/ops/snapshot_taker.h"

namespace kestrelfs::coord::ops {

// The CoordinatorService owns it. Thread-safe. EBUSY means that an operation may be sent again.
class Catalog {
 public:
  Catalog(MapStore& maps, MNodeClient& mnodes, SnapshotTaker& taker, Scheduler& scheduler)
      : maps_(maps), mnodes_(mnodes), taker_(taker), scheduler_(scheduler) {}

  absl::Status Run(const v1::Op& op, Instant deadline, v1::Result& result);

  // Takes and deletes what is due. One thread calls it, a few times a second.
  void RunSchedules();
  size_t CountFailing() const;

 private:
  struct Failure {
    std::string cause;
    Instant next_try;
  };

  void List(const Caller& caller, v1::Catalog& shown) const;
  absl::Status Take(const v1::Op& op, Instant deadline, v1::Snapshot& snapshot);
  absl::Status Drop(const Caller& caller, uint64_t number);
  absl::Status Plan(const v1::Op& op, Instant deadline);
  absl::Status TakeScheduled(const v1::Schedule& schedule);
  absl::Status Prune(uint64_t schedule);

  MapStore& maps_;
  MNodeClient& mnodes_;
  SnapshotTaker& taker_;
  Scheduler& scheduler_;

  mutable Mutex mutex_;
  std::map<uint64_t, Failure> failures_ ABSL_GUARDED_BY(mutex_);  // By schedule.
};

}  // namespace kestrelfs::coord::ops

#endif  // KESTRELFS_COORD_OPS_CATALOG_H_
