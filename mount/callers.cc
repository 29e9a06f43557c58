#include "mount/callers.h"

#include "common/limits.h"

namespace kestrelfs::mount {

namespace {

std::vector<uint32_t> GroupsOf(fuse_req_t request) {
  std::vector<uint32_t> groups(32);
  int count = fuse_req_getgroups(request, static_cast<int>(groups.size()), groups.data());
  if (count > static_cast<int>(groups.size())) {
    groups.resize(count);
    count = std::min(count, fuse_req_getgroups(request, count, groups.data()));
  }
  groups.resize(std::max(count, 0));
  return groups;
}

}  // namespace

Credentials Callers::Of(fuse_req_t request) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  if (caller.uid == 0) return {0, caller.gid};
  const std::tuple key(caller.pid, caller.uid, caller.gid);
  std::unique_lock lock(mutex_);
  if (Now() - cleared_ > std::chrono::seconds(1) || groups_.size() >= kMaxMountCallers) {
    groups_.clear();
    cleared_ = Now();
  }
  if (const auto found = groups_.find(key); found != groups_.end())
    return {caller.uid, caller.gid, found->second};
  lock.unlock();
  const std::vector<uint32_t> groups = GroupsOf(request);
  lock.lock();
  groups_[key] = groups;
  return {caller.uid, caller.gid, groups};
}

}  // namespace kestrelfs::mount
