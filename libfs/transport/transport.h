// Gets operations and blobs to the right servers.
//
// clang-format off
// Invariants:
//  - All retries go through Persist.
//  - A mutation whose fate is unknown is recalled from every server that could have run it.
//  - It is sent again, under a new id, only once all have promised never to run the old one.
// clang-format on
#ifndef KESTRELFS_LIBFS_TRANSPORT_TRANSPORT_H_
#define KESTRELFS_LIBFS_TRANSPORT_TRANSPORT_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/cluster.h"
#include "libfs/cache/node_cache.h"
#include "libfs/transport/counters.h"
#include "libfs/transport/map_source.h"
#include "libfs/transport/slow_stores.h"
#include "libfs/transport/writes_in_flight.h"

namespace kestrelfs::libfs {

// One operation on its way. The caller owns `op`, for the length of Execute.
struct Request {
  enum class Route { kByName, kGroup, kLockKeeper, kCoordinator };

  v1::Op* op = nullptr;  // Gets its id here, and a handle's key follows renames.
  Route route = Route::kByName;
  uint32_t group = 0;
  rpc::ResultPtr result;
};

// The errno of a request for a group that a resize has removed.
inline constexpr int kGroupIsGone = EREMCHG;

// Whether a mutation that failed with this result may have been applied all the same.
inline bool MayHaveRun(const v1::Result& result) {
  return result.advice() == v1::Result::UNSURE || result.error() == EIO;
}

// A client's Session owns it. Thread-safe: each call runs, waits and retries on its caller's
// thread, and results arrive on the connector's, which is stopped before this is destroyed.
class Transport {
 public:
  struct Options {
    std::vector<std::string> coordinators;
    Duration timeout;
    security::ChannelCredentialsPtr credentials;
    std::optional<uint64_t> volume;  // If known, any other is refused.
    std::string cache_dir;           // Empty for none.
    uint64_t cache_size = 0;
    std::shared_ptr<Counters> family_counters;  // Shared with forked processes. May be null.
  };

  Transport(rpc::Connector& connector, Options options);

  MapSource& maps() { return maps_; }
  WritesInFlight& writes() { return writes_; }

  // Null if there is none.
  NodeCache* cache() { return cache_.get(); }

  void Count(Counter counter, uint64_t amount);
  const Counters& counters(bool of_family) const {
    return of_family && options_.family_counters != nullptr ? *options_.family_counters : counters_;
  }

  // Null before the first map.
  rpc::ViewPtr known_view() const { return maps_.view(); }
  // Waits for a map if there is none.
  absl::StatusOr<rpc::ViewPtr> View();

  // The one that the coordinator has now.
  absl::StatusOr<rpc::ViewPtr> LatestView();

  // Sets the result of each request. `patience` stands in for the timeout.
  void Execute(std::span<Request> requests, std::optional<Duration> patience = std::nullopt);

  // These six set the status of each job. The first two go to the data node that it names, and
  // TryOnce gives that one short chance.
  void Transfer(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs);
  void TryOnce(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs);
  // Reads from any good copy of its `source`.
  void Load(std::span<rpc::BlobJob> jobs);
  // The same, through the node cache.
  void Read(std::span<rpc::BlobJob> jobs);
  // For a blob in a bucket: goes to whichever data node is to cache its `source`.
  void ThroughCache(rpc::BlobVerb verb, std::span<rpc::BlobJob* const> jobs);
  // Writes all copies, or a majority if no more data nodes are up, and lists them in its `stored`.
  // The caller has a WritesInFlight::Entry until a file names them.
  void Store(std::span<rpc::BlobJob> jobs);

  // In step with the map's data nodes, each of which gets one short chance.
  std::vector<absl::StatusOr<rpc::StoreUsage>> UsageOfStores(const v1::ClusterMap& map);

  v1::Blob NewBlob(uint32_t size);

  uint64_t client_id() const { return client_id_; }
  Duration timeout() const { return options_.timeout; }
  bool is_admin() const { return options_.credentials->claims.admin(); }

  // The error of a call that has run out of time.
  absl::Status GaveUp(const absl::Status& cause) const;

 private:
  class Exchange;

  // Counts its scope as time that a caller has waited.
  class WaitTimer {
   public:
    explicit WaitTimer(Transport& transport) : transport_(transport) {}
    ~WaitTimer() {
      transport_.Count(Counter::kWaitNanos, (transport_.scheduler_.Now() - start_).count());
    }

   private:
    Transport& transport_;
    const Instant start_ = transport_.scheduler_.Now();
  };

  enum class Step { kDone, kAdvanced, kStalled };

  // Repeats `attempt` until it is done. After a stall it pauses and refreshes the map. Returns an
  // error if it has to give up without `attempt` having met one. `attempt` may move the deadline.
  absl::Status Persist(absl::FunctionRef<Step(const rpc::ClusterView&, Instant& deadline)> attempt,
                       std::optional<Duration> patience = std::nullopt);

  void ExecuteAtOnce(std::span<Request> requests, std::optional<Duration> patience);
  void Abandon(rpc::BlobJob& job, const absl::Status& failure) const;

  // The data nodes that have lately failed to answer.
  std::vector<uint32_t> Suspects();
  // With those that have lately been slow.
  std::vector<uint32_t> StoresNotToRead();
  // The two halves of Load. A cache's damage is mended by the verb `again`.
  void LoadStored(std::span<rpc::BlobJob> jobs);
  void LoadCached(std::vector<rpc::BlobJob*> jobs, rpc::BlobVerb verb, rpc::BlobVerb again);
  // Gives each job that has a choice of copies one impatient try. Returns the jobs that are left.
  std::vector<rpc::BlobJob*> LoadHedged(std::span<rpc::BlobJob> jobs);
  void RunAndSuspect(rpc::BlobVerb verb, std::span<rpc::BlobJob* const> jobs,
                     const v1::ClusterMap& map, Duration patience);
  // Leaves the last failure in each job.
  void PutCopies(std::span<rpc::BlobJob* const> blobs, const v1::ClusterMap& map, bool desperate,
                 Duration patience);

  Scheduler& scheduler_;
  const Options options_;
  const uint64_t client_id_;
  MapSource maps_;
  rpc::BlobClient blobs_;
  const std::unique_ptr<NodeCache> cache_;
  Counters counters_;
  SlowStores slow_stores_;
  WritesInFlight writes_{scheduler_};
  const uint64_t blob_prefix_;
  std::atomic<uint64_t> next_blob_;
  std::atomic<uint32_t> next_turn_ = client_id_;  // Among the replicas of a busy group.

  Mutex suspects_mutex_;
  std::map<uint32_t, Instant> suspects_ ABSL_GUARDED_BY(suspects_mutex_);

  Mutex ids_mutex_;
  uint64_t next_sequence_ ABSL_GUARDED_BY(ids_mutex_) = 1;
  std::multiset<uint64_t> first_sequences_
      ABSL_GUARDED_BY(ids_mutex_);  // Of the calls in progress.
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_TRANSPORT_H_
