#ifndef KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_
#define KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_

#include <atomic>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/mutex.h"
#include "common/rpc/census.h"
#include "common/rpc/cluster.h"

namespace kestrelfs::libfs {

// A client's cluster map, and the coordinators that it comes from: those that the user named, and
// those in the map itself. The Transport owns it. Thread-safe.
class MapSource {
 public:
  // If `volume` is known, any other is refused.
  MapSource(rpc::Connector& connector, security::ChannelCredentialsPtr credentials,
            const std::vector<std::string>& named, std::optional<uint64_t> volume);

  // Null before the first map.
  rpc::ViewPtr view() const { return cluster_.view(); }

  // Asks all coordinators at once, and returns when one has answered. kNotFormed if they run, but
  // have no map to give yet.
  static constexpr int kNotFormed = EHOSTDOWN;
  absl::Status Fetch(Instant deadline);

  // The same without waiting. It does nothing if it has just been called.
  void RefreshSoon();

  absl::Status FetchFrom(rpc::Channel& server, Instant deadline);

  // Where changes go.
  rpc::Channel& Coordinator(const rpc::ClusterView& view) const;

  // It must not outlive this.
  std::unique_ptr<rpc::Census> NewCensus() const {
    return std::make_unique<rpc::Census>(connector_, credentials_);
  }

 private:
  class Poll;

  v1::Op GetMapOp() const;
  void Ask(std::shared_ptr<rpc::ResultSink> outcome, Instant deadline);

  rpc::Connector& connector_;
  Scheduler& scheduler_ = connector_.scheduler();
  const security::ChannelCredentialsPtr credentials_;
  rpc::Cluster cluster_;
  std::vector<std::shared_ptr<rpc::Channel>> named_;
  std::atomic<size_t> answering_ = 0;  // Of those.
  std::atomic<Instant> refreshed_ = Instant();
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<rpc::Channel>> learned_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_
