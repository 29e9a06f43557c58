#ifndef KESTRELFS_COMMON_RPC_CLUSTER_H_
#define KESTRELFS_COMMON_RPC_CLUSTER_H_

#include <atomic>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/rpc/channel.h"
#include "common/rules/cluster_layout.h"

namespace kestrelfs::rpc {

// A follower or a learner, to which a client may take reads. Successive views share it.
// Thread-safe.
struct Reader {
  Reader(Connector& connector, Channel::Target target) : channel(connector, std::move(target)) {}

  Channel channel;
  std::atomic<Instant> shunned_until = Instant();
};

// One version of the cluster map, with a channel to each server in it. Its Cluster makes it, and
// shares it with all who use it. Immutable.
class ClusterView : public rules::ClusterLayout {
 public:
  // Null unless the map names one.
  Channel* coordinator() const { return coordinator_.get(); }

  Channel& mnode(uint32_t group) const { return *links_[group].operations; }

  // A second stream, for an MNode's directory lookups. Forwarded operations wait for lookups, so
  // the two must not fill one stream.
  Channel& lookups(uint32_t group) const { return *links_[group].lookups; }

  std::span<const std::shared_ptr<Reader>> readers(uint32_t group) const { return readers_[group]; }

 private:
  friend class Cluster;

  struct Link {
    std::shared_ptr<Channel> operations;
    std::shared_ptr<Channel> lookups;
  };

  explicit ClusterView(const v1::ClusterMap& map) : ClusterLayout(map) {}

  std::shared_ptr<Channel> coordinator_;
  std::vector<Link> links_;
  std::vector<std::vector<std::shared_ptr<Reader>>> readers_;
  std::map<std::string, std::shared_ptr<Channel>> shared_;  // By address.
};

using ViewPtr = std::shared_ptr<const ClusterView>;

// The newest map that its owner has seen, as a view with channels. The connector must outlive it
// and its views. Thread-safe.
class Cluster {
 public:
  // With `max_ops`, each ClusterView::mnode has a stream of its own, on which no more operations
  // than that are unanswered.
  Cluster(Connector& connector, security::ChannelCredentialsPtr credentials,
          std::optional<size_t> max_ops = std::nullopt, std::function<void()> on_stall = nullptr)
      : connector_(connector),
        credentials_(std::move(credentials)),
        max_ops_(max_ops),
        on_stall_(std::move(on_stall)) {}

  // Null before the first map.
  ViewPtr view() const;

  // Takes the map if it is newer, keeping the streams to MNodes that have not moved and
  // failing the others. Refuses a malformed map, and one of another volume.
  absl::Status Adopt(const v1::ClusterMap& map);

 private:
  void AddLink(uint32_t group, ClusterView& view) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AddReaders(uint32_t group, ClusterView& view) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AddCoordinator(ClusterView& view) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void RetireLinks(const ClusterView& successor) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  Connector& connector_;
  const security::ChannelCredentialsPtr credentials_;
  const std::optional<size_t> max_ops_;
  const std::function<void()> on_stall_;
  mutable Mutex mutex_;
  ViewPtr view_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CLUSTER_H_
