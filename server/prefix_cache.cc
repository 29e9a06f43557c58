#include "server/prefix_cache.h"

#include <sys/stat.h>
#include <xxhash.h>

namespace kestrelfs::server {

namespace {

// The last name, and the two directories above it.
constexpr int kUncachedLevels = 3;
constexpr uint32_t kSearchableByAll = S_IXUSR | S_IXGRP | S_IXOTH;

}  // namespace

std::string_view PrefixCache::PrefixOf(std::string_view path) {
  int levels = 0;
  for (size_t at = path.size(); at-- > 1;) {
    if (path[at] != '/') continue;
    if (path.substr(at).starts_with("/..")) return {};
    if (at + 1 < path.size() && path[at + 1] != '/' && ++levels == kUncachedLevels)
      return at <= kMaxPrefixBytes ? path.substr(0, at) : std::string_view();
  }
  return {};
}

size_t PrefixCache::SlotOf(std::string_view prefix) {
  return XXH3_64bits(prefix.data(), prefix.size()) % kPrefixCacheEntries;
}

std::optional<Walked::Step> PrefixCache::Find(std::string_view prefix, const Caller& caller) const {
  const Entry& entry = entries_[SlotOf(prefix)];
  if (entry.epoch != epoch_ || entry.prefix != prefix) return std::nullopt;
  if (entry.only_uid && *entry.only_uid != caller.uid && !caller.is_root()) return std::nullopt;
  return Walked::Step{{entry.parent, LastName(prefix)}, entry.node};
}

void PrefixCache::Insert(std::string_view prefix, std::span<const Walked::Step> chain) {
  std::optional<uint32_t> only_uid;
  for (const Walked::Step& step : chain.first(chain.size() - 1)) {
    if ((step.node.mode & kSearchableByAll) == kSearchableByAll && !step.node.has_access_acl())
      continue;
    const bool one_owner = !only_uid || *only_uid == step.node.uid;
    only_uid = one_owner && (step.node.mode & S_IXUSR) != 0 ? step.node.uid : 0;
  }
  Entry& entry = entries_[SlotOf(prefix)];
  entry.epoch = epoch_;
  entry.prefix = prefix;
  entry.parent = chain.back().key.parent;
  entry.node = chain.back().node;
  entry.only_uid = only_uid;
}

}  // namespace kestrelfs::server
