#include "libfs/snapshots/tree_cloner.h"

#include <algorithm>
#include <deque>

#include "absl/container/flat_hash_set.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs::libfs {

namespace {

// Bounds the files of one round, over all directories and MNodes, and so what other changes wait.
constexpr size_t kCloneRoundItems = 16 * kKiB;
// An MNode then has work while the others sync, and while directories are being made.
constexpr size_t kCloneRoundsInFlight = 3;
constexpr size_t kMinClonePageItems = 32;
// The links to one file take turns at the coordinator, and must all be made within one timeout.
constexpr size_t kCloneLinkWindow = 256;

// Whatever base and route the context has.
v1::Op& Rebase(v1::Op& op, const NodeRef& base) {
  op.clear_route();
  op.clear_base();
  SetHandle(base, *op.mutable_base());
  return op;
}

absl::Status FailureAt(std::string_view path, const v1::Result& result, bool live) {
  if (result.error() != ESTALE || !live) return About(path, rpc::StatusOf(result));
  return About(
      path,
      Error(
          ESTALE,
          "it was moved or removed while it was being cloned; a snapshot of it would hold still"));
}

}  // namespace

v1::Op& AddCloneOfNode(Batch& batch, const NodeRef& source, std::string_view path) {
  v1::Op& op = batch.Add(path);
  SetHandle(source, *op.mutable_clone()->mutable_source());
  op.mutable_clone()->mutable_source()->set_check_access(true);
  op.mutable_clone()->mutable_node();
  return op;
}

TreeCloner::Pair TreeCloner::Pair::Of(std::string path, const NodeRef& from,
                                      const v1::Inode& source, const v1::Result& clone) {
  return {std::move(path),      from,
          RefOf(clone),         source.mode(),
          clone.inode().mode(), source.mtime_ns(),
          source.mtime_set_ns()};
}

absl::Status TreeCloner::Fill() {
  for (std::deque<Round> rounds; !pending_.empty() || !rounds.empty();) {
    if (!pending_.empty() && rounds.size() < kCloneRoundsInFlight) {
      KFS_RETURN_IF_ERROR(Start(rounds.emplace_back(context_)));
      continue;
    }
    KFS_RETURN_IF_ERROR(Finish(rounds.front()));
    rounds.pop_front();
    KFS_RETURN_IF_ERROR(backoff_.Note(std::exchange(disagreed_, false)));
  }
  return absl::OkStatus();
}

absl::Status TreeCloner::Start(Round& round) {
  if (InterruptScope::Poll()) return Error(EINTR);
  KFS_ASSIGN_OR_RETURN(Session * session, context_.session());
  const uint32_t groups = round.groups = session->transport().known_view()->groups();
  const size_t count = std::min(pending_.size(), kCloneRoundItems / kMinClonePageItems / groups);
  round.pairs.assign(std::make_move_iterator(pending_.end() - static_cast<ptrdiff_t>(count)),
                     std::make_move_iterator(pending_.end()));
  pending_.resize(pending_.size() - count);
  for (const Pair& pair : round.pairs) {
    for (uint32_t group = 0; group < groups; ++group) {
      v1::CloneOp& clone = *Rebase(round.batch.AddForGroup(group), pair.to).mutable_clone();
      SetHandle(pair.from, *clone.mutable_source());
      clone.mutable_children()->set_after(pair.after);
      clone.mutable_children()->set_limit(kCloneRoundItems / (count * groups));
    }
  }
  round.answered =
      std::async(std::launch::async | std::launch::deferred, [&round] { round.batch.Run(); });
  return absl::OkStatus();
}

absl::Status TreeCloner::Finish(Round& round) {
  round.answered.wait();
  std::vector<Child> children;
  std::vector<Pair> done;
  for (size_t i = 0; i < round.pairs.size(); ++i) {
    KFS_ASSIGN_OR_RETURN(const bool whole, TakePages(round.batch, i * round.groups, round.groups,
                                                     round.pairs[i], children));
    (whole ? done : pending_).push_back(round.pairs[i]);
  }
  KFS_RETURN_IF_ERROR(CloneChildren(std::move(children)));
  return SetTimes(done);
}

absl::StatusOr<bool> TreeCloner::TakePages(const Batch& batch, size_t first, uint32_t groups,
                                           Pair& pair, std::vector<Child>& children) {
  const std::string* cutoff = nullptr;
  int64_t changed_ns = 0;
  for (size_t i = first; i < first + groups; ++i) {
    const v1::Result& page = *batch.result(i);
    if (page.error() != kGroupIsGone)
      KFS_RETURN_IF_ERROR(FailureAt(pair.path, page, pair.from.snapshot == 0));
    if (page.listing().more() && (cutoff == nullptr || page.listing().last() < *cutoff))
      cutoff = &page.listing().last();
    changed_ns = std::max(changed_ns, page.delta().mtime_ns());
  }
  KFS_ASSIGN_OR_RETURN(const bool agree, batch.AddsUp(first, groups));
  disagreed_ |= !agree;
  if (!agree) return false;
  for (size_t i = first; i < first + groups; ++i) {
    for (const v1::Listing::Item& item : batch.result(i)->listing().items()) {
      if (cutoff == nullptr || item.name() <= *cutoff) children.push_back({&pair, item});
    }
  }
  if (changed_ns > pair.mtime_set_ns) pair.mtime_ns = changed_ns;
  if (cutoff != nullptr) pair.after = *cutoff;
  return cutoff == nullptr;
}

absl::Status TreeCloner::CloneChildren(std::vector<Child> children) {
  constexpr int kMostTries = 64;  // Others may replace a file as fast as it is found.
  for (int tries = 0; !children.empty(); ++tries) {
    if (tries == kMostTries)
      return About(children.front().parent->path, Error(ESTALE, "its files keep being replaced"));
    std::vector<Child> again;
    for (std::span<const Child> rest = children; !rest.empty();) {
      const size_t count = std::min(rest.size(), kBatchWindow);
      KFS_ASSIGN_OR_RETURN(std::vector<Child> left, TryChildren(rest.first(count)));
      std::ranges::move(left, std::back_inserter(again));
      rest = rest.subspan(count);
    }
    children = std::move(again);
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<TreeCloner::Child>> TreeCloner::TryChildren(
    std::span<const Child> children) {
  Batch batch(context_);
  std::vector<const Child*> sent;
  std::vector<Child> further_names;
  absl::flat_hash_set<uint64_t> first_names;
  for (const Child& child : children) {
    const auto& [parent, item] = child;
    if (!item.has_inode())
      return About(JoinPath(parent->path, item.name()), Error(EIO, "its record is damaged"));
    if (item.id() == top_of_clone_)
      return About(parent->path, Error(EINVAL, "a directory cannot be cloned into itself"));
    const bool stub = item.inode().stub();
    if (stub && (linked_.contains(item.id()) || !first_names.insert(item.id()).second)) {
      further_names.push_back(child);
      continue;
    }
    Rebase(
        AddCloneOfNode(batch, stub ? HomeOf(item) : RefOf(parent->from.inode, item), item.name()),
        parent->to);
    sent.push_back(&child);
  }
  batch.Run();

  std::vector<Child> moved;
  for (size_t i = 0; i < sent.size(); ++i) {
    const auto& [parent, item] = *sent[i];
    const v1::Result& result = *batch.result(i);
    if (result.error() == ESTALE && parent->from.snapshot == 0) {
      moved.push_back(*sent[i]);
    } else if (result.error() == 0 && S_ISDIR(item.type())) {
      pending_.push_back(Pair::Of(JoinPath(parent->path, item.name()),
                                  RefOf(parent->from.inode, item), item.inode(), result));
    } else if (result.error() == 0 && item.inode().stub() && linked_.size() < kMaxSharedNames) {
      linked_[item.id()] = RefOf(result);
    } else if (result.error() != EEXIST) {
      KFS_RETURN_IF_ERROR(About(JoinPath(parent->path, item.name()), rpc::StatusOf(result)));
    }
  }
  KFS_ASSIGN_OR_RETURN(std::vector<Child> again, LookAgain(moved));
  std::vector<Child> links;
  for (Child& child : further_names)
    (linked_.contains(child.item.id()) ? links : again).push_back(std::move(child));
  KFS_RETURN_IF_ERROR(LinkChildren(links));
  return again;
}

// A name that was given to another file meanwhile has been there all along.
absl::StatusOr<std::vector<TreeCloner::Child>> TreeCloner::LookAgain(
    std::span<const Child> children) {
  Batch batch(context_);
  for (const auto& [parent, item] : children)
    Rebase(batch.Add(item.name()), parent->from).mutable_stat()->set_no_follow(true);
  batch.Run();
  std::vector<Child> found;
  for (size_t i = 0; i < children.size(); ++i) {
    const v1::Result& result = *batch.result(i);
    if (result.error() == ENOENT) continue;
    KFS_RETURN_IF_ERROR(FailureAt(children[i].parent->path, result, /*live=*/true));
    v1::Listing::Item& item = found.emplace_back(children[i]).item;
    item.set_id(result.inode().id());
    item.set_type(result.inode().mode() & S_IFMT);
    item.set_reach(result.grants().reach());
    (*item.mutable_inode() = result.inode()).set_stub(result.inode().links() > 0);
  }
  return found;
}

absl::Status TreeCloner::LinkChildren(std::span<const Child> children) {
  while (!children.empty()) {
    const std::span<const Child> window =
        children.first(std::min(children.size(), kCloneLinkWindow));
    Batch batch(context_);
    for (const auto& [parent, item] : window) {
      v1::Op& op = batch.AddForCoordinator(".");
      op.clear_route();
      op.clear_base();
      SetHandle(linked_.at(item.id()), *op.mutable_handle());
      op.mutable_link()->set_new_path(item.name());
      SetHandle(parent->to, *op.mutable_link()->mutable_new_base());
    }
    batch.Run();
    for (size_t i = 0; i < window.size(); ++i) {
      if (batch.result(i)->error() == EEXIST) continue;
      KFS_RETURN_IF_ERROR(About(JoinPath(window[i].parent->path, window[i].item.name()),
                                rpc::StatusOf(*batch.result(i))));
    }
    children = children.subspan(window.size());
  }
  return absl::OkStatus();
}

absl::Status TreeCloner::SetTimes(std::span<const Pair> done) {
  for (const Pair& pair : done) {
    const uint32_t lent = pair.mode_of_clone & ~pair.mode & S_IRWXU;
    if (lent != 0) modes_.emplace_back(pair.to, pair.mode_of_clone & ALLPERMS & ~lent);
  }
  return kestrelfs::FirstFailure(RunMany(context_, done.size(), [&](Batch& batch, size_t i) {
    v1::Op& op = batch.AddForNode(done[i].to);
    op.clear_route();
    op.mutable_set_attr()->set_mtime_ns(done[i].mtime_ns);
  }));
}

absl::Status TreeCloner::RestoreModes() {
  return kestrelfs::FirstFailure(RunMany(context_, modes_.size(), [&](Batch& batch, size_t i) {
    v1::Op& op = batch.AddForNode(modes_[i].first);
    op.clear_route();
    op.mutable_set_attr()->set_permissions(modes_[i].second);
  }));
}

}  // namespace kestrelfs::libfs
