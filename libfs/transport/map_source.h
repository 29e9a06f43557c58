#ifndef KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_
#define KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/rpc/cluster.h"

namespace kestrelfs::libfs {

// A client's cluster map, and the coordinators that it comes from: those that the user named, and
// those in the map itself. Thread-safe.
class MapSource {
 public:
  // If `volume` is known, any other is refused.
  MapSource(rpc::EventLoop& loop, security::ChannelCredentialsPtr credentials,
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

 private:
  class Poll;

  v1::Op GetMapOp() const;
  void Ask(std::shared_ptr<rpc::ResultSink> outcome, Instant deadline);

  rpc::EventLoop& loop_;
  const security::ChannelCredentialsPtr credentials_;
  rpc::Cluster cluster_;
  std::vector<std::shared_ptr<rpc::Channel>> named_;
  std::atomic<size_t> answering_ = 0;  // Of those.
  std::atomic<Instant> refreshed_ = Instant();
  std::mutex mutex_;
  std::map<std::string, std::shared_ptr<rpc::Channel>> learned_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_TRANSPORT_MAP_SOURCE_H_
