// Load, traces, and the moves that change where metadata is kept.
#ifndef KESTRELFS_BALANCE_H_
#define KESTRELFS_BALANCE_H_

#include <array>
#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace kestrelfs {

struct Move {
  enum class Kind {
    kPin,    // The directory and all below it, to `group`.
    kUnpin,  // The directory.
    // These three are for all files of one name.
    kOverride,  // To `group`.
    kPathWalk,
    kHash,  // Removes the name's exception.
  };

  Kind kind = Kind::kPin;
  std::string target;  // A path or a name.
  uint32_t group = 0;
};

// Estimated from samples of the last minute. Each ten seconds count half as much as the next.
struct Activity {
  double reads = 0;
  double writes = 0;
  double listings = 0;
  double busy_seconds = 0;  // By the cost model, on all MNodes together.
};

// Of a subtree, as in Table 1 of the Origami paper.
inline constexpr std::array<std::string_view, 7> kFeatureNames = {
    "depth", "files", "directories", "reads", "writes", "write_share", "directory_share"};
using SubtreeFeatures = std::array<double, kFeatureNames.size()>;
// The share of a job's time that pinning a subtree would save.
using BenefitPredictor = std::function<double(const SubtreeFeatures&)>;

// In seconds of an MNode's time.
struct ServiceTimes {
  double read = 0;
  double write = 0;    // With its share of a commit.
  double listing = 0;  // On each MNode that is asked.
  double listed_item = 0;
  double forward = 0;
  double moved_inode = 0;
};

struct LoadReport {
  struct Subtree {
    std::string path;
    Activity activity;
    SubtreeFeatures features{};
    double benefit = 0;  // As for BenefitPredictor, by the cost model.
  };
  struct Name {
    std::string name;
    Activity activity;
  };

  ServiceTimes service_times;
  Activity total;
  std::vector<double> busy_seconds;  // By group, as measured, and weighted as an Activity is.
  // The busiest first.
  std::vector<Subtree> subtrees;
  std::vector<Name> names;
};

struct MovePlan {
  struct Step {
    Move move;
    Activity activity;  // Of what moves.
    uint64_t inodes = 0;
    double gain = 0;  // As for BenefitPredictor, after the steps before it.
  };

  std::vector<Step> steps;
  std::string verdict;  // Why there are none.
  // Busy seconds by group, by the cost model. The second has a share of the migration's.
  std::vector<double> before;
  std::vector<double> after;
};

enum class BalancePolicy { kOff, kCount, kCost, kLearned };

// The policy that the coordinator runs by itself, in each epoch.
struct AutoBalanceOptions {
  BalancePolicy policy = BalancePolicy::kCost;
  std::chrono::milliseconds epoch = std::chrono::seconds(10);
  std::string model;  // For kLearned: the contents of the file of `python -m kestrelfs.learn`.
};

// What that policy has made of one epoch.
struct BalanceDecision {
  struct Step {
    Move move;
    std::string reason;
  };

  int64_t time_ns = 0;
  std::string reason;
  bool failed = false;
  std::vector<Step> steps;
  // Of the busiest group's time: what the moves would have saved by then, and what they take. The
  // count policy has neither, and an undoing has no gain.
  double gain_seconds = 0;
  double cost_seconds = 0;
};

struct AutoBalanceStatus {
  BalancePolicy policy = BalancePolicy::kOff;
  std::chrono::milliseconds epoch{0};
  std::optional<BalanceDecision> last_decision;
  std::optional<BalanceDecision> last_move;  // The last decision that had steps.
  uint64_t moves = 0;                        // All that it has ever made.
};

struct TraceEvent {
  enum class Kind {
    kStat,
    kRead,
    kMiss,
    kList,
    kWrite,
    kSetAttributes,
    kMkdir,
    kUnlink,
    kRmdir,
    kRename
  };

  Kind kind = Kind::kStat;
  int64_t time_ns = 0;
  // From the directory that is recorded.
  std::string path;
  std::string new_path;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_BALANCE_H_
