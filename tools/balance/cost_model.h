#ifndef KESTRELFS_TOOLS_BALANCE_COST_MODEL_H_
#define KESTRELFS_TOOLS_BALANCE_COST_MODEL_H_

#include <set>
#include <string>
#include <utility>
#include <vector>

#include "common/rules/cluster_layout.h"
#include "tools/balance/directory_tree.h"
#include "tools/balance/workload.h"

namespace kestrelfs::libfs {

// What each MNode would spend on a workload, under the present placement or after some moves. It is
// a value, which a planner changes on one thread. The tree must outlive it, but the workload and
// the layout need not.
class CostModel {
 public:
  // Where the files of a name or a subtree go: a group, or one of these.
  static constexpr int kByHash = -1;
  static constexpr int kByPathWalk = -2;

  using Loads = std::vector<double>;  // Busy seconds, by group.

  // One of the busiest names or subtrees, or one that a policy has placed before.
  struct Candidate {
    std::string target;
    int directory = DirectoryTree::kNone;  // For a subtree, as is the next.
    uint64_t inode = 0;
    uint32_t pin_number = 0;  // Of the pin whose top it is.
    int place = kByHash;
    bool movable = true;
    bool counted = false;  // The count balancer has placed it, and would do so again.
    uint64_t inodes = 0;
    std::vector<size_t> items;

    bool is_subtree() const { return directory != DirectoryTree::kNone; }
    bool is_by_policy() const { return place != kByHash && movable && !counted; }
  };

  CostModel(const Workload& workload, const DirectoryTree& tree,
            const rules::ClusterLayout& layout);

  const std::vector<Candidate>& candidates() const { return candidates_; }
  const Loads& loads() const { return loads_; }
  Activity ActivityOf(const Candidate& candidate) const;
  const Activity& total() const { return total_; }
  SubtreeFeatures FeaturesOf(const Candidate& subtree) const;
  // The busiest group's time if each request cost its least, and all groups shared them evenly.
  double LeastLoad() const;
  // The part of the load that is in directories which the tree lacks.
  double UnknownShare() const;

  // False for what was placed by hand or has moved in this plan, for a passing load, for a subtree
  // that overlaps a pin, and where the cluster map has no room.
  bool MayMove(const Candidate& candidate) const;
  // The loads for each other place that it could have, with the cost of getting there.
  std::vector<std::pair<int, Loads>> Alternatives(const Candidate& candidate) const;
  // The loads once it has that place, without the cost of getting there.
  Loads LoadsWith(const Candidate& candidate, int place) const;
  // That cost, for each group. It takes a name to be in every directory, since the samples show
  // only some of its files.
  double MigrationSeconds(const Candidate& candidate) const;
  // Gives the candidate with that index a place, and takes the loads that follow from it.
  void Apply(size_t candidate, int place, Loads loads);
  // Keeps the candidate with that index where it is.
  void Freeze(size_t candidate) { candidates_[candidate].movable = false; }

 private:
  // The requests for one key, or the listings of one directory.
  struct Item {
    Workload::Demand demand;
    int directory;
    uint32_t hashed;
    uint32_t walked;
    int pin;
    int rule;             // Of its name.
    uint32_t pin_number;  // 0 for none.
  };
  struct Charges {
    Loads own;
    double even = 0;  // On each group.
  };

  void AddItems(const Workload& workload, const rules::ClusterLayout& layout);
  void AddSubtrees(const rules::ClusterLayout& layout);
  void KeepStraysOfHandPins(const rules::ClusterLayout& layout);
  static void Place(const Candidate& candidate, int place, Item& item);
  void Charge(const Item& item, Charges& charges) const;
  Loads LoadsOf(const Candidate& candidate, int place) const;
  bool Contains(int outer, int inner) const;
  bool StaysBusy(const Candidate& candidate) const;

  const DirectoryTree& tree_;
  const ServiceTimes times_;
  const uint32_t groups_;
  double migration_share_;  // Of a migration's cost, the part that falls to this workload.
  std::vector<Item> items_;
  std::vector<Candidate> candidates_;
  Loads loads_;
  Activity total_;
  double unknown_seconds_ = 0;
  int deepest_ = 1;
  std::set<int> pinned_;  // The tops, and what was renamed out of a pin that was made by hand.
  size_t pins_ = 0;
  size_t pinned_directories_ = 0;
  size_t exceptions_ = 0;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_COST_MODEL_H_
