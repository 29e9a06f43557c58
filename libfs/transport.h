// Gets operations and blobs to the right servers. Invariants:
//  - All retries go through Persist.
//  - A mutation whose fate is unknown is recalled from every server that could have run it. It is
//    sent again, under a new id, only once all of them have promised never to run the old one.
#ifndef KESTRELFS_LIBFS_TRANSPORT_H_
#define KESTRELFS_LIBFS_TRANSPORT_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "rpc/blob_client.h"
#include "rpc/cluster.h"

namespace kestrelfs::libfs {

struct Request {
  enum class Route { kByName, kGroup, kCoordinator };

  v1::Op* op = nullptr;  // Gets its id here, and a handle's key follows renames.
  Route route = Route::kByName;
  uint32_t group = 0;
  rpc::ResultPtr result;
};

// Whether a mutation that failed with this result may have been applied all the same.
inline bool MayHaveRun(const v1::Result& result) {
  return result.advice() == v1::Result::UNSURE || result.error() == EIO;
}

// Thread-safe.
class Transport {
 public:
  struct Options {
    std::vector<std::string> coordinators;
    Duration timeout;
    std::optional<uint64_t> volume;  // If known, any other is refused.
  };

  Transport(rpc::EventLoop& loop, Options options);

  // Asks each coordinator once for the map, until one answers.
  absl::Status FetchMap(Instant deadline);

  // The same without waiting, for the loop's own thread.
  void RefreshMapSoon();

  // Null before the first map.
  rpc::ViewPtr known_view() const { return cluster_.view(); }
  // Waits for a map if there is none.
  absl::StatusOr<rpc::ViewPtr> View();

  // Sets the result of each request.
  void Execute(std::span<Request> requests);

  // Sets the status of each job. Without `retry`, a data node gets one chance.
  void Transfer(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs, bool retry = true);

  // A new blob of `size` bytes. Successive ones go round the data nodes.
  v1::Blob NewBlob(uint32_t size, const rpc::ClusterView& view);

  uint64_t client_id() const { return client_id_; }
  Duration timeout() const { return options_.timeout; }

 private:
  class Exchange;
  class MapSink;

  enum class Step { kDone, kAdvanced, kStalled };

  // Repeats `attempt` until it is done. After a stall it pauses and refreshes the map. Returns an
  // error if it has to give up without `attempt` having met one. `attempt` may move the deadline.
  absl::Status Persist(absl::FunctionRef<Step(const rpc::ClusterView&, Instant& deadline)> attempt);

  void CatchUp(rpc::Channel& source, Instant deadline);
  absl::Status GaveUp(const absl::Status& cause) const;
  rpc::Channel& coordinator() const { return *coordinators_[current_ % coordinators_.size()]; }

  const Options options_;
  const uint64_t client_id_;
  std::vector<std::unique_ptr<rpc::Channel>> coordinators_;
  std::atomic<size_t> current_ = 0;
  rpc::Cluster cluster_;
  rpc::BlobClient blobs_;
  std::atomic<uint64_t> next_blob_;

  std::mutex ids_mutex_;
  uint64_t next_sequence_ = 1;
  std::multiset<uint64_t> first_sequences_;  // Of the calls in progress.
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_H_
