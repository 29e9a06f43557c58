#include "libfs/cache/retention.h"

#include <algorithm>
#include <bit>
#include <chrono>

namespace kestrelfs::libfs {

namespace {

// So that a few files which are read all the time do not pass for a short epoch.
constexpr int kWitnessesNeeded = 8;
// A first epoch shows no gaps, and should not wait for the last job's files.
constexpr std::chrono::nanoseconds kLongestIdleTime = std::chrono::hours(24);
// A touch may be ahead of the shared clock, but only damage is this far ahead.
constexpr uint64_t kImpossibleLead = uint64_t{1} << 44;

}  // namespace

void Retention::Advance(uint64_t bytes) {
  state_.clock += bytes;
  if (state_.due == 0 || state_.clock < state_.due) return;
  state_.horizon = std::max(state_.horizon, state_.next_horizon);
  state_.due = 0;
}

void Retention::NoteRefused(uint64_t tag) {
  const size_t slot = (tag >> 32) % kGhosts;
  const uint64_t offset = kGhostsOffset + slot * sizeof(Ghost);
  const auto ghost = ReadRecord<Ghost>(index_, offset);
  const uint64_t gap = state_.clock - ghost.missed;
  if (ghost.tag == tag) {
    if (gap < std::min<uint64_t>(kSegmentBytes, size_ / 8)) return;  // One file, read in pieces.
    if (ghost.missed < state_.clock) NoteGap(slot, gap);
  } else if (ghost.tag != 0 && gap < (size_ / 64) << slot % 16) {
    return;  // Ghosts last for different times, so that some suit an epoch of any length.
  }
  WriteRecord(index_, offset, Ghost{tag, state_.clock});
}

void Retention::NoteGap(size_t ghost, uint64_t gap) {
  state_.longest_gap = std::max(state_.longest_gap, gap);
  state_.witnesses |= uint64_t{1} << ghost % 64;
  if (state_.due != 0 || std::popcount(state_.witnesses) < kWitnessesNeeded) return;
  // When the second epoch begins, nothing has been touched since it was stored. So the segments get
  // half an epoch more.
  state_.next_horizon = state_.clock - state_.longest_gap;
  state_.due = state_.clock + state_.longest_gap / 2;
  state_.longest_gap = state_.witnesses = 0;
}

bool Retention::MayGiveUp(const SegmentRecord& segment, int64_t wall_ns) const {
  return segment.touched.clock < state_.horizon ||
         segment.touched.clock > state_.clock + kImpossibleLead ||
         segment.touched.wall_ns < wall_ns - kLongestIdleTime.count();
}

}  // namespace kestrelfs::libfs
