#include "server/background/holder_finder.h"

#include <algorithm>
#include <deque>

#include "common/base/limits.h"
#include "common/rpc/round.h"
#include "server/namespace/history.h"

namespace kestrelfs::server {

std::optional<uint64_t> HolderFinder::Find(const v1::Version& version) {
  const auto& all = view_.catalog().snapshots();
  auto snapshot = std::ranges::upper_bound(all, version.until(), {}, &v1::Snapshot::number);
  while (snapshot != all.begin() && (--snapshot)->number() > SinceOf(version)) {
    if (snapshot->number() == version.holder()) return version.holder();
    const std::optional<bool> holds = Holds(*snapshot, version);
    if (!holds) return std::nullopt;
    if (*holds) return snapshot->number();
  }
  return 0;
}

std::optional<bool> HolderFinder::Holds(const v1::Snapshot& snapshot, const v1::Version& version) {
  const uint64_t top = snapshot.top().id();
  uint64_t directory = version.key().parent();
  const bool at_home = directory == 0 && !version.key().name().empty();
  if (top == kRootId || version.inode().id() == top || at_home) return true;
  // Only damage could make it go round in a circle.
  for (size_t steps = 0; steps <= places_.size() && directory != top; ++steps) {
    if (directory <= kRootId) return false;
    const auto known = places_.find(directory);
    if (known == places_.end()) {
      lacking_.insert(directory);
      return std::nullopt;
    }
    const auto place = std::ranges::find_if(known->second, [&](const v1::Place& one) {
      return one.since() < snapshot.number() && snapshot.number() <= one.until();
    });
    if (place == known->second.end()) return false;
    if (place->unknown()) return true;
    directory = place->parent();
  }
  return true;
}

absl::Status HolderFinder::Fetch(Instant deadline, const StopSignal& stop) {
  std::deque<v1::Op> ops;
  for (const uint64_t directory : lacking_) {
    if (ops.empty() ||
        std::cmp_equal(ops.back().locate().directories_size(), kMaxLocatedDirectories))
      ops.emplace_back();
    ops.back().mutable_locate()->add_directories(directory);
  }
  rpc::Round round;
  for (const v1::Op& op : ops) {
    for (uint32_t group = 0; group < view_.groups(); ++group) round.Add(view_.mnode(group), op);
  }
  const std::vector<rpc::ResultPtr> results = round.Run(deadline, &stop);
  for (const rpc::ResultPtr& result : results) {
    if (!rpc::IsTransient(*result)) KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
    if (result->error() != 0 ||
        result->listing().placement_version() != view_.map().placement_version())
      return Error(EBUSY, "an MNode cannot tell yet where its directories are");
  }
  for (const uint64_t directory : std::exchange(lacking_, {})) places_[directory];
  for (const rpc::ResultPtr& result : results) {
    for (const v1::Place& place : result->places()) places_[place.directory()].push_back(place);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server
