#include "tools/admin/subtree_watch.h"

#include <algorithm>

#include "common/rpc/round.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

absl::StatusOr<SubtreeWatch::Counts> SubtreeWatch::TakeSamples() {
  KFS_ASSIGN_OR_RETURN(Session * session, context_->session());
  const rpc::ViewPtr view = session->transport().known_view();
  v1::Op op;
  op.mutable_load();
  rpc::Round round;
  for (uint32_t group = 0; group < view->groups(); ++group) round.Add(view->mnode(group), op);
  const std::vector<rpc::ResultPtr> results = round.Run(Now() + std::chrono::seconds(1));
  Counts counts;
  for (uint32_t group = 0; group < results.size(); ++group) {
    const int64_t seen_ns = newest_ns_[group];
    for (const v1::Epoch& epoch : results[group]->epochs()) {
      for (const v1::Event& sample : epoch.samples()) {
        newest_ns_[group] = std::max(newest_ns_[group], sample.time_ns());
        if (sample.time_ns() <= seen_ns || sample.kind() == v1::Event::FORWARD) continue;
        SubtreeLoad& load = counts[sample.key().parent()];
        (sample.kind() <= v1::Event::LIST ? load.reads : load.writes) +=
            static_cast<double>(epoch.stride());
      }
    }
  }
  return counts;
}

// That lists every directory, so it may take only a small part of the time.
absl::Status SubtreeWatch::LearnDirectories(const Counts& counts) {
  const bool known = std::ranges::all_of(counts, [this](const auto& count) {
    return count.first == 0 || tree_.IndexOf(count.first) != DirectoryTree::kNone;
  });
  const Instant start = Now();
  if (known || start < next_scan_) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(tree_,
                       DirectoryTree::Scan(*context_, "/", kRootId, kMaxSurveyedDirectories));
  next_scan_ = Now() + 50 * (Now() - start);
  return absl::OkStatus();
}

absl::StatusOr<std::vector<SubtreeLoad>> SubtreeWatch::Next(double seconds) {
  KFS_ASSIGN_OR_RETURN(const Counts counts, TakeSamples());
  std::vector<SubtreeLoad> busiest;
  if (seconds == 0) return busiest;
  KFS_RETURN_IF_ERROR(LearnDirectories(counts));
  std::map<int, SubtreeLoad> sums;
  for (const auto& [id, own] : counts) {
    for (int at = tree_.IndexOf(id); at != DirectoryTree::kNone; at = tree_[at].parent) {
      sums[at].reads += own.reads / seconds;
      sums[at].writes += own.writes / seconds;
    }
  }
  auto total = [](const SubtreeLoad& load) { return load.reads + load.writes; };
  std::map<int, double> busiest_child;
  for (const auto& [at, sum] : sums)
    busiest_child[tree_[at].parent] = std::max(busiest_child[tree_[at].parent], total(sum));
  for (const auto& [at, sum] : sums) {
    // A directory that only leads to a busy one says nothing more.
    if (busiest_child[at] < 0.9 * total(sum))
      busiest.push_back({tree_.PathOf(at), sum.reads, sum.writes});
  }
  std::ranges::stable_sort(busiest, std::greater(), total);
  return busiest;
}

}  // namespace kestrelfs::libfs
