#include "coord/txn/path_locker.h"

#include <sys/stat.h>

#include <algorithm>

#include "common/base/status.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"
#include "common/rules/route.h"

namespace kestrelfs::coord {

absl::Status PathLocker::Lock(std::span<const Path> paths, const v1::Route& route,
                              const Caller& caller, LockTable::Mode parents) {
  // A pass without locks finds which to take. It is over when a pass needs only those that it has.
  for (;;) {
    needed_.clear();
    lookups_.clear();
    KFS_RETURN_IF_ERROR(rules::CheckRoute(route, *this));
    for (const Path& path : paths) {
      KFS_RETURN_IF_ERROR(Walk(path, caller));
      KFS_RETURN_IF_ERROR(link_failure_);
      if (maps_.view()->IsCatalogKey(path.walked->key)) return rules::SnapshotsAreReadOnly();
      if (path.must_exist && path.handle == nullptr) KFS_RETURN_IF_ERROR(CheckExists(*path.walked));
      needed_[path.walked->key.Encode()] = LockTable::Mode::kExclusive;
      if (parents == LockTable::Mode::kExclusive && !path.walked->chain.empty())
        needed_[path.walked->chain.back().key.Encode()] = parents;
    }
    if (std::all_of(needed_.begin(), needed_.end(),
                    [this](const auto& lock) { return Holds(lock.first, lock.second); })) {
      return absl::OkStatus();
    }
    ticket_.emplace(locks_, needed_);
    if (!ticket_->Await(deadline_) || clock_.Now() > deadline_) {
      transient_ = true;
      return Error(ETIMEDOUT, "still waiting for another change to these directories");
    }
  }
}

absl::Status PathLocker::Walk(const Path& path, const Caller& caller) {
  needed_.emplace(KeyView{}.Encode(), LockTable::Mode::kShared);
  for (const v1::Handle* handle : {path.handle, path.base}) {
    if (handle != nullptr && handle->key().snapshot() != 0) return rules::SnapshotsAreReadOnly();
  }
  if (path.handle != nullptr) {
    *path.walked = {.key = rules::ViewOf(path.handle->key()), .last = Walked::Last::kName};
    return absl::OkStatus();
  }
  if (path.base != nullptr) return WalkFromBase(path, caller);
  return WalkPath(path.path, caller, path.follow, *this, *path.walked);
}

absl::Status PathLocker::WalkFromBase(const Path& path, const Caller& caller) {
  KFS_RETURN_IF_ERROR(CheckPath(path.path));
  const v1::Handle& base = *path.base;
  Walked above;
  if (base.path().empty()) {
    const KeyView key = rules::ViewOf(base.key());
    KFS_ASSIGN_OR_RETURN(const Node node, FindBase(key, base.inode_id()));
    above.chain.push_back({key, node});
  } else {
    // Whoever has the directory open need not be able to search those above it.
    absl::Status status = WalkPath(base.path(), Caller{}, Follow::kEnter, *this, above);
    if (transient_) return status;
    if (!status.ok() || above.directory().id != base.inode_id())
      return Error(ESTALE, "the directory was renamed or removed");
  }
  Walked& walked = *path.walked;
  KFS_RETURN_IF_ERROR(
      WalkOnFrom(above.chain.back(), path.path, caller, path.follow, *this, walked));
  walked.chain.insert(walked.chain.begin(), above.chain.begin(), above.chain.end() - 1);
  return absl::OkStatus();
}

absl::Status PathLocker::CheckExists(const Walked& walked) {
  KFS_ASSIGN_OR_RETURN(const v1::Inode* inode, LookUp(walked.key));
  if (inode == nullptr) return Error(ENOENT);
  return walked.trailing_slash && !S_ISDIR(inode->mode()) ? Error(ENOTDIR) : absl::OkStatus();
}

bool PathLocker::Holds(const std::string& key, LockTable::Mode mode) const {
  return ticket_ && ticket_->Covers(key, mode);
}

absl::Status PathLocker::Find(KeyView key, Found& found) {
  if (maps_.view()->IsCatalogKey(key)) return rules::SnapshotsAreReadOnly();
  const std::string encoded = key.Encode();
  needed_.emplace(encoded, LockTable::Mode::kShared);
  if (const std::optional<Node> directory = directories_.Find(key)) {
    found.node = *directory;
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const v1::Inode* inode, LookUp(key));
  if (inode == nullptr) return Error(ENOENT);
  found = {rules::NodeOf(*inode), inode->link_target()};
  if (S_ISDIR(inode->mode()) && Holds(encoded, LockTable::Mode::kShared))
    directories_.Insert(key, found.node);
  return absl::OkStatus();
}

std::string_view PathLocker::KnownLink(KeyView key) {
  const absl::StatusOr<const v1::Inode*> inode = LookUp(key);
  link_failure_.Update(inode.status());
  return inode.ok() && *inode != nullptr ? (*inode)->link_target() : std::string_view();
}

absl::StatusOr<const v1::Inode*> PathLocker::LookUp(KeyView key) {
  rpc::ResultPtr& result = lookups_[key.Encode()];
  if (result == nullptr) result = mnodes_.LookUp(key, deadline_);
  if (result->error() == ENOENT) return nullptr;
  transient_ = rpc::IsTransient(*result);
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*result));
  return &result->inode();
}

}  // namespace kestrelfs::coord
