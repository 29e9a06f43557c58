#include "server/namespace/open_file_leases.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::server {

absl::Status OpenFileLeases::Replace(const v1::HoldOp& hold) {
  const size_t count = hold.inode_ids_size();
  if (hold.generations_size() != hold.inode_ids_size()) {
    return Error(EINVAL, "each held inode needs a generation");
  }
  const MutexLock lock(mutex_);
  writers_.erase(hold.client());
  if (hold.writing_ms() != 0) {
    if (writers_.size() >= kMaxKnownWriters)
      absl::erase_if(writers_, [this](const auto& one) {
        return clock_.Now() - one.second.heard > kHoldLease;
      });
    if (writers_.size() >= kMaxKnownWriters) return Error(ENFILE);
    writers_[hold.client()] = {
        clock_.Now(),
        clock_.Now() - std::chrono::milliseconds(std::min(hold.writing_ms(), uint64_t{1} << 40))};
  }
  const auto found = leases_.find(hold.client());
  const size_t others = total_ - (found == leases_.end() ? 0 : found->second.hold.inode_ids_size());
  if (count > kMaxOpenFiles || others + count > kMaxHolds) return Error(ENFILE);
  total_ = others + count;
  if (count > 0) heard_[hold.client()] = clock_.Now();
  if (count == 0) {
    leases_.erase(hold.client());
  } else {
    leases_[hold.client()] = {clock_.Now() + kHoldLease, hold};
  }
  return absl::OkStatus();
}

Duration OpenFileLeases::Interval() {
  constexpr std::chrono::milliseconds kTimeForEach{2};
  // What a client may need, after its silence, to find this MNode's successor.
  constexpr Duration kSearch = 3 * kHoldInterval;
  const MutexLock lock(mutex_);
  return std::max<Duration>(
      kHoldInterval, std::min<Duration>({kTimeForEach * std::ssize(leases_), kLongestHoldInterval,
                                         reclaim_delay_ - kSearch}));
}

std::optional<Duration> OpenFileLeases::OldestWrite(Duration grace) {
  const MutexLock lock(mutex_);
  if (clock_.Now() - listening_since_ < 3 * kHoldInterval) return std::nullopt;
  Duration oldest{};
  for (const auto& [client, writer] : writers_) {
    if (clock_.Now() - writer.heard <= grace)
      oldest = std::max<Duration>(oldest, clock_.Now() - writer.since);
  }
  return oldest;
}

void OpenFileLeases::Touch(uint64_t client) {
  const MutexLock lock(mutex_);
  heard_[client] = clock_.Now();
}

bool OpenFileLeases::IsSilent(uint64_t client) {
  const MutexLock lock(mutex_);
  if (clock_.Now() - listening_since_ < kLockLease || clock_.Now() - last_current_ > kLockLease / 2)
    return false;
  return !heard_.contains(client);
}

OpenFileLeases::Snapshot OpenFileLeases::Current() {
  const MutexLock lock(mutex_);
  if (clock_.Now() - std::exchange(last_current_, clock_.Now()) > kLockLease / 2)
    listening_since_ = clock_.Now();
  absl::erase_if(heard_,
                 [this](const auto& client) { return clock_.Now() - client.second > kLockLease; });
  Snapshot held;
  for (auto next = leases_.begin(); next != leases_.end();) {
    const auto lease = next++;
    const v1::HoldOp& hold = lease->second.hold;
    if (lease->second.expiry < clock_.Now()) {
      total_ -= hold.inode_ids_size();
      leases_.erase(lease);
      continue;
    }
    for (int i = 0; i < hold.inode_ids_size(); ++i) {
      uint64_t& oldest = held.try_emplace(hold.inode_ids(i), hold.generations(i)).first->second;
      oldest = std::min(oldest, hold.generations(i));
    }
  }
  return held;
}

}  // namespace kestrelfs::server
