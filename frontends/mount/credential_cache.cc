#include "frontends/mount/credential_cache.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/rules/access.h"
#include "common/rules/acl.h"
#include "frontends/mount/proc.h"

namespace kestrelfs::mount {

namespace {

std::optional<std::vector<uint32_t>> GroupsOf(fuse_req_t request) {
  if (!IsInProc(fuse_req_ctx(request)->pid)) return std::nullopt;
  std::vector<uint32_t> groups(32);
  int count = fuse_req_getgroups(request, static_cast<int>(groups.size()), groups.data());
  if (count > static_cast<int>(groups.size())) {
    groups.resize(count);
    count = std::min(count, fuse_req_getgroups(request, count, groups.data()));
  }
  if (count < 0) return std::nullopt;
  groups.resize(count);
  return groups;
}

}  // namespace

std::optional<Credentials> CredentialCache::Of(fuse_req_t request) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  if (caller.uid == 0) return Credentials{0, caller.gid};
  const std::tuple key(caller.pid, caller.uid, caller.gid);
  MutexLock lock(mutex_);
  if (Now() - cleared_ > std::chrono::seconds(1) || groups_.size() >= kMaxMountCallers) {
    groups_.clear();
    cleared_ = Now();
  }
  Groups groups;
  if (const auto found = groups_.find(key); found != groups_.end()) {
    groups = found->second;
  } else {
    lock.Unlock();
    groups = GroupsOf(request);
    if (!groups && !warned_.exchange(true)) {
      fuse_log(FUSE_LOG_WARNING,
               "cannot read the supplementary groups of a caller with uid %u, which is in another "
               "PID namespace or hidden in /proc; only the kernel checks such callers' groups\n",
               caller.uid);
    }
    lock.Lock();
    groups_[key] = groups;
  }
  if (!groups) return std::nullopt;
  return Credentials{caller.uid, caller.gid, *std::move(groups)};
}

void InferGroup(const FileInfo& file, std::string_view acl, int wanted, Credentials& user) {
  Node node{file.inode, file.mode, file.uid, file.gid};
  std::vector<uint32_t> candidates;
  if (!acl.empty()) {
    node.acls = std::make_shared<Acls>(Acls{std::string(acl)});
    candidates = GroupsInAcl(acl);
  }
  candidates.insert(candidates.begin(), file.gid);
  auto allowed = [&] { return MayAccess({user.uid, user.gid, user.groups}, node, wanted); };
  for (const uint32_t group : candidates) {
    if (allowed()) return;
    user.groups.push_back(group);
    if (!allowed()) user.groups.pop_back();
  }
}

}  // namespace kestrelfs::mount
