#include "tools/balance/move_history.h"

#include <algorithm>
#include <vector>

#include "common/base/limits.h"
#include "tools/balance/meta_opt.h"

namespace kestrelfs::libfs {

namespace {

// With more, the newcomers of one plan might not fit.
constexpr size_t kRoomyHistory = kMaxRememberedTargets - kMostMoves;

}  // namespace

MoveHistory::MoveHistory(const v1::BalanceMemory& memory, const CostModel& model)
    : epoch_(memory.epoch()) {
  for (const v1::BalanceMemory::Target& target : memory.targets())
    targets_[{target.directory(), target.name()}] = target;
  std::set<Key> placed;
  for (const CostModel::Candidate& candidate : model.candidates()) {
    if (!candidate.is_by_policy()) continue;
    placed.insert(KeyOf(candidate));
    if (!targets_.contains(KeyOf(candidate)) && targets_.size() < kMaxRememberedTargets)
      NoteMove(candidate);
  }
  Forget(placed);
}

MoveHistory::Key MoveHistory::KeyOf(const CostModel::Candidate& candidate) {
  return {candidate.inode, candidate.is_subtree() ? "" : candidate.target};
}

uint64_t MoveHistory::RestOf(const v1::BalanceMemory::Target& target) {
  return kFirstRest << std::min(target.moves() - 1, kMostDoublings);
}

// For room, those go first that have been still for longest. None goes while it rests.
void MoveHistory::Forget(const std::set<Key>& placed) {
  std::vector<std::pair<uint64_t, Key>> rested;
  for (const auto& [key, target] : targets_) {
    if (!placed.contains(key) && epoch_ >= target.moved_in() + RestOf(target))
      rested.emplace_back(target.moved_in(), key);
  }
  std::ranges::sort(rested);
  for (const auto& [moved_in, key] : rested) {
    if (targets_.size() > kRoomyHistory || epoch_ >= moved_in + kForgottenAfter)
      targets_.erase(key);
  }
}

bool MoveHistory::Rests(const CostModel::Candidate& candidate) const {
  const auto found = targets_.find(KeyOf(candidate));
  if (found == targets_.end()) return targets_.size() > kRoomyHistory;
  return epoch_ < found->second.moved_in() + RestOf(found->second);
}

void MoveHistory::NoteMove(const CostModel::Candidate& candidate) {
  const Key key = KeyOf(candidate);
  v1::BalanceMemory::Target& target = targets_[key];
  target.set_directory(key.first);
  target.set_name(key.second);
  target.set_moves(target.moves() + 1);
  target.set_moved_in(epoch_);
  target.clear_unpaid();
}

uint32_t MoveHistory::NoteUse(const CostModel::Candidate& candidate, bool pays) {
  const auto found = targets_.find(KeyOf(candidate));
  if (found == targets_.end()) return 0;
  v1::BalanceMemory::Target& target = found->second;
  target.set_unpaid(pays ? 0 : target.unpaid() + 1);
  return target.unpaid() >= 2 * RestOf(target) ? target.unpaid() : 0;
}

void MoveHistory::Save(v1::BalanceMemory& memory) const {
  memory.clear_targets();
  for (const auto& [key, target] : targets_) *memory.add_targets() = target;
}

}  // namespace kestrelfs::libfs
