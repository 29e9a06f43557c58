#include "libfs/namespace/anchors.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs::libfs {

namespace {

// Well short of the limit, so that the many directories near the limit share an anchor.
constexpr size_t kAnchorStride = kMaxPathBytes / 2;
// A write may go by way of a temporary name.
constexpr size_t kLongestRest = kMaxPathBytes - kMaxNameBytes;

std::string_view WithoutLeadingSlashes(std::string_view path) {
  return path.substr(std::min(path.find_first_not_of('/'), path.size()));
}

}  // namespace

void Anchors::Route::Apply(v1::Op& op) const {
  if (!anchor) return;
  op.clear_base();
  SetHandle(*anchor, *op.mutable_base());
}

absl::Status Anchors::AsFor(std::string_view path, const absl::Status& status) {
  if (status.ok()) return status;
  // An anchor that was renamed or removed has taken the path with it.
  return About(path,
               ErrnoOf(status) == ESTALE ? Error(ENOENT) : Error(ErrnoOf(status), CauseOf(status)));
}

absl::StatusOr<Anchors::Route> Anchors::Find(std::string_view path) {
  if (!AreNeededFor(path) || AreNeededFor(top_) || !path.starts_with(top_))
    return Route{.rest = path};
  std::string_view rest = WithoutLeadingSlashes(path.substr(top_.size()));
  absl::StatusOr<NodeRef> anchor = Enter(std::nullopt, top_);
  while (anchor.ok() && rest.size() > kLongestRest) {
    const size_t slash = rest.find('/', kAnchorStride);
    if (slash >= kLongestRest) break;  // No name is that long.
    anchor = Enter(*anchor, rest.substr(0, slash));
    rest = WithoutLeadingSlashes(rest.substr(slash));
  }
  if (!anchor.ok()) return AsFor(path, anchor.status());
  return Route{*std::move(anchor), rest.empty() ? "." : rest};
}

absl::StatusOr<NodeRef> Anchors::Enter(const std::optional<NodeRef>& from, std::string_view path) {
  std::pair key(from ? from->inode : 0, std::string(path));
  MutexLock lock(mutex_);
  KFS_RETURN_IF_ERROR(outage_);
  if (const auto found = known_.find(key); found != known_.end()) return found->second;
  lock.Unlock();

  Batch batch(context_);
  v1::Op& op = batch.Add(path);
  Route{from}.Apply(op);
  if (from) {
    op.mutable_stat()->set_no_follow(true);
  } else {
    // The top may lie behind symlinks. Only an open both follows those and says where it has led.
    op.mutable_open()->set_directory(true);
  }
  batch.Run();

  lock.Lock();
  if (!batch.Outage().ok()) outage_ = batch.status(0);
  KFS_RETURN_IF_ERROR(batch.status(0));
  const v1::Result& result = *batch.result(0);
  if (!S_ISDIR(result.inode().mode())) return Error(ENOTDIR);
  if (known_.size() == kMaxAnchors) known_.clear();
  return known_[std::move(key)] = RefOf(result);
}

std::vector<absl::Status> Anchors::RunMany(
    std::span<const std::string> paths, To server, absl::FunctionRef<void(v1::Op&, size_t)> fill,
    const std::function<void(const v1::Result&, size_t)>& take) {
  std::vector<absl::Status> statuses(paths.size());
  absl::Status outage;
  size_t next = 0;
  while (next < paths.size() && outage.ok()) {
    Batch batch(context_);
    std::vector<size_t> sent;
    for (; next < paths.size() && batch.size() < kBatchWindow; ++next) {
      const absl::StatusOr<Route> route = Find(paths[next]);
      statuses[next] = route.status();
      if (!route.ok()) continue;
      v1::Op& op =
          server == To::kOwner ? batch.Add(route->rest) : batch.AddForCoordinator(route->rest);
      route->Apply(op);
      fill(op, next);
      sent.push_back(next);
    }
    batch.Run();
    for (size_t i = 0; i < sent.size(); ++i) {
      const std::string& path = paths[sent[i]];
      statuses[sent[i]] = AreNeededFor(path) ? AsFor(path, batch.status(i)) : batch.status(i);
      if (take && statuses[sent[i]].ok()) take(*batch.result(i), sent[i]);
    }
    outage = batch.Outage();
  }
  for (; next < paths.size(); ++next) statuses[next] = About(paths[next], outage);
  return statuses;
}

}  // namespace kestrelfs::libfs
