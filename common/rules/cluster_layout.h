#ifndef KESTRELFS_COMMON_RULES_CLUSTER_LAYOUT_H_
#define KESTRELFS_COMMON_RULES_CLUSTER_LAYOUT_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "absl/status/status.h"
#include "common/base/path.h"
#include "common/rules/placement.h"
#include "common/rules/records.h"
#include "common/rules/snapshot_ids.h"
#include "proto/types.pb.h"

namespace kestrelfs::rules {

// Past every key.
inline constexpr KeyView kEndOfKeys{UINT64_MAX, ""};

// EPROTO unless a ClusterLayout can be made from it.
absl::Status CheckMap(const v1::ClusterMap& map);

// For a first map. The volume counts as half restored until its metadata is back from the bucket.
inline void AskForRecovery(v1::ClusterMap& map) {
  map.mutable_metadata_backups()->set_recover(true);
  map.set_restoring(1);
}

// Which MNode group has which keys under one version of the cluster map, during a migration too.
// Immutable, so any thread may use it.
class ClusterLayout {
 public:
  // The map must have passed CheckMap.
  explicit ClusterLayout(const v1::ClusterMap& map);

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

  const v1::Catalog& catalog() const { return map_.catalog(); }
  // Null if there is none, or it is pending.
  const v1::Snapshot* FindSnapshot(std::string_view name) const;
  const v1::Snapshot* FindSnapshot(uint64_t number) const;
  // Whether it is that of "/.snapshots", or of a name in it.
  bool IsCatalogKey(KeyView key) const {
    return (key.parent == kSnapshotsId || key == kSnapshotsKey) && catalog().shown();
  }

 private:
  const v1::ClusterMap map_;
  Placement placement_;
  std::optional<Placement> target_;                    // Of the migration.
  std::map<std::string, int, std::less<>> snapshots_;  // Their places in the catalog.
};

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_CLUSTER_LAYOUT_H_
