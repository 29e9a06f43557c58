#ifndef KESTRELFS_COMMON_RPC_CLUSTER_H_
#define KESTRELFS_COMMON_RPC_CLUSTER_H_

#include <cstdint>
#include <memory>
#include <mutex>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "common/rules/placement.h"
#include "common/rpc/channel.h"

namespace kestrelfs::rpc {

// A follower or a learner, to which a client may take reads.
struct Reader {
  Reader(EventLoop& loop, Channel::Target target) : channel(loop, std::move(target)) {}

  Channel channel;
  std::atomic<Instant> shunned_until = Instant();
};

// One version of the cluster map, ready for use. Immutable.
class ClusterView {
 public:
  // For its placement alone. It has no channels.
  static absl::StatusOr<std::shared_ptr<const ClusterView>> Unconnected(const v1::ClusterMap& map);

  const v1::ClusterMap& map() const { return map_; }
  // For a client, which does not know a path's key.
  const Placement& placement() const {
    return target_ && map_.migration().closing() ? *target_ : placement_;
  }
  const Placement& final_placement() const { return target_ ? *target_ : placement_; }
  uint32_t groups() const { return map_.groups_size(); }

  uint32_t Owner(KeyView key) const {
    const bool moved = target_ && key < ViewOf(map_.migration().moved_below());
    return (moved ? *target_ : placement_).Owner(key.parent, key.name);
  }

  // Once the migration, if there is one, is over.
  uint32_t FinalOwner(KeyView key) const { return final_placement().Owner(key.parent, key.name); }
  uint32_t FinalLockKeeper(uint64_t inode_id) const;
  // By the inode's id, so that a rename moves no lock.
  uint32_t LockKeeper(uint64_t inode_id) const {
    return map_.slots(static_cast<int>(inode_id % kRingSlots));
  }
  // Whether the key's records are on their way between two MNodes.
  bool IsMoving(KeyView key) const;
  bool IsMovingUnder(uint64_t directory) const;

  // False for a group that has left. No invalidation reaches it.
  bool Serves(uint32_t group) const {
    return group < (map_.migration().closing() ? map_.migration().groups() : groups());
  }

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

  explicit ClusterView(const v1::ClusterMap& map);

  const v1::ClusterMap map_;
  Placement placement_;
  std::optional<Placement> target_;
  std::shared_ptr<Channel> coordinator_;
  std::vector<Link> links_;
  std::vector<std::vector<std::shared_ptr<Reader>>> readers_;
  std::map<std::string, std::shared_ptr<Channel>> shared_;  // By address.
};

using ViewPtr = std::shared_ptr<const ClusterView>;

// Past every key.
inline constexpr KeyView kEndOfKeys{UINT64_MAX, ""};

absl::Status CheckMap(const v1::ClusterMap& map);

// The newest map that its owner has seen. Thread-safe.
class Cluster {
 public:
  // With `max_ops`, each ClusterView::mnode has a stream of its own, on which no more operations
  // than that are unanswered.
  Cluster(EventLoop& loop, security::PassportPtr passport,
          std::optional<size_t> max_ops = std::nullopt, std::function<void()> on_stall = nullptr)
      : loop_(loop),
        passport_(std::move(passport)),
        max_ops_(max_ops),
        on_stall_(std::move(on_stall)) {}

  // Null before the first map.
  ViewPtr view() const;

  // Takes the map if it is newer, keeping the streams to MNodes that have not moved and
  // failing the others. Refuses a malformed map, and one of another volume.
  absl::Status Adopt(const v1::ClusterMap& map);

 private:
  void AddLink(uint32_t group, ClusterView& view) const;
  void AddReaders(uint32_t group, ClusterView& view) const;
  void AddCoordinator(ClusterView& view) const;
  void RetireLinks(const ClusterView& successor) const;

  EventLoop& loop_;
  const security::PassportPtr passport_;
  const std::optional<size_t> max_ops_;
  const std::function<void()> on_stall_;
  mutable std::mutex mutex_;
  ViewPtr view_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CLUSTER_H_
