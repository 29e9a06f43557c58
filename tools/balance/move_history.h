#ifndef KESTRELFS_TOOLS_BALANCE_MOVE_HISTORY_H_
#define KESTRELFS_TOOLS_BALANCE_MOVE_HISTORY_H_

#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <utility>

#include "proto/placement.pb.h"
#include "tools/balance/cost_model.h"

namespace kestrelfs::libfs {

// How often and how lately each name and subtree has moved. After a move it rests, for twice as
// long as after the one before. It is a value, which lasts for one epoch's decision on one thread.
class MoveHistory {
 public:
  static constexpr uint64_t kFirstRest = 3;  // In epochs, as is the next.
  // What is back at its hash, and has not moved for this long, starts afresh.
  static constexpr uint64_t kForgottenAfter = 60'480;
  static constexpr uint32_t kMostDoublings = 11;

  // Takes up the model's placements by a policy that `memory` lacks, as having just moved.
  MoveHistory(const v1::BalanceMemory& memory, const CostModel& model);

  // Also true for a newcomer while there is no room to remember it.
  bool Rests(const CostModel::Candidate& candidate) const;
  void NoteMove(const CostModel::Candidate& candidate);

  // Counts this epoch for a placement. Gives for how many in a row it has not paid, once that is
  // twice its rest, and until then 0.
  uint32_t NoteUse(const CostModel::Candidate& candidate, bool pays);

  void Save(v1::BalanceMemory& memory) const;

 private:
  using Key = std::pair<uint64_t, std::string>;  // A directory's inode, or else a name.

  static Key KeyOf(const CostModel::Candidate& candidate);
  static uint64_t RestOf(const v1::BalanceMemory::Target& target);
  void Forget(const std::set<Key>& placed);

  const uint64_t epoch_;
  std::map<Key, v1::BalanceMemory::Target> targets_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_MOVE_HISTORY_H_
