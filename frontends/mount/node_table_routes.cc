// Works out which of the kernel's cached names could have led it to a node.
#include "absl/container/flat_hash_set.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/path.h"
#include "common/base/time.h"
#include "frontends/mount/node_table.h"

namespace kestrelfs::mount {

// One call of RouteTo, which holds the table's mutex while the finder lives. It goes up from a node
// until a name has expired, since a walk through that name would have renewed it.
class NodeTable::RouteFinder {
 public:
  RouteFinder(const NodeTable& nodes, Instant walked, Instant since)
      : nodes_(nodes), walked_(walked), since_(since) {}

  Route Run(std::span<const uint64_t> ids) {
    nodes_.mutex_.AssertHeld();  // The analysis cannot tell that nodes_ is the caller's table.
    for (const uint64_t id : ids) Visit(id, /*is_end=*/true);
    while (!pending_.empty() && route_.directories.size() < kMaxRouteDirectories) {
      const uint64_t id = pending_.back();
      pending_.pop_back();
      Visit(id, /*is_end=*/false);
    }
    return std::move(route_);
  }

 private:
  // The servers check an end's own name in any case.
  void Visit(uint64_t id, bool is_end) ABSL_EXCLUSIVE_LOCKS_REQUIRED(nodes_.mutex_) {
    const Node* const node = nodes_.Find(id);
    if (node == nullptr || node->named <= since_ || !seen_.insert(id).second) return;
    if (!is_end && node->info.is_symlink() && ++symlinks_ > kMaxRouteLinks) return;
    route_.cached = true;
    if (node->outdated > since_ && node->superseded > walked_)
      return route_.old_names.push_back({id, node->old_names});
    if (!HasLinks(node->info)) {
      const NodeRef ref = node->info.ref.value_or(NodeRef{id});
      if (!is_end && node->info.is_directory()) route_.directories.push_back(ref);
      if (!is_end && !node->info.is_directory()) route_.links.push_back(ref);
      return GoUp(ref);
    }
    const auto links = nodes_.links_.find(id);
    if (links == nodes_.links_.end()) return;
    for (const Link& link : links->second) {
      if (link.named <= since_) continue;
      route_.links.push_back(link.ref);
      GoUp(link.ref);
    }
  }

  // The kernel follows a cached symlink without a word, so any that ends in this name may count.
  void GoUp(const NodeRef& name) ABSL_EXCLUSIVE_LOCKS_REQUIRED(nodes_.mutex_) {
    constexpr size_t kMostSymlinks = 8 * kMaxRouteLinks;
    pending_.push_back(name.parent);
    size_t count = 0;
    for (auto symlink = nodes_.by_target_.lower_bound({name.name, 0});
         symlink != nodes_.by_target_.end() && symlink->first == name.name; ++symlink) {
      if (++count > kMostSymlinks) return;
      pending_.push_back(symlink->second);
    }
  }

  const NodeTable& nodes_;
  const Instant walked_;
  const Instant since_;
  size_t symlinks_ = 0;
  Route route_;
  std::vector<uint64_t> pending_;
  absl::flat_hash_set<uint64_t> seen_;
};

NodeTable::Route NodeTable::RouteTo(std::span<const uint64_t> ids, Instant walked,
                                    Instant since) const {
  const MutexLock lock(mutex_);
  return RouteFinder(*this, walked, since).Run(ids);
}

std::vector<uint64_t> NodeTable::Lineage(uint64_t id) const {
  const MutexLock lock(mutex_);
  std::vector<uint64_t> lineage;
  absl::flat_hash_set<uint64_t> seen;  // Names of different ages can form a loop.
  for (const Node* node = Find(id); node != nullptr && id != kRootId && seen.insert(id).second;
       node = Find(id)) {
    lineage.push_back(id);
    id = node->info.ref.value_or(NodeRef()).parent;
  }
  return lineage;
}

}  // namespace kestrelfs::mount
