#include "server/namespace/prefix_cache.h"

#include <sys/stat.h>
#include <xxhash.h>

#include <algorithm>
#include <cstring>

namespace kestrelfs::server {

namespace {

// The last name, and the directory above it.
constexpr int kUncachedLevels = 2;
constexpr uint32_t kSearchableByAll = S_IXUSR | S_IXGRP | S_IXOTH;

}  // namespace

std::string_view PrefixCache::PrefixOf(std::string_view path) {
  int levels = 0;
  for (size_t at = path.size(); at > 1;) {
    const auto* slash = static_cast<const char*>(memrchr(path.data() + 1, '/', at - 1));
    if (slash == nullptr) break;
    at = slash - path.data();
    if (path.substr(at).starts_with("/..")) return {};
    if (at + 1 < path.size() && path[at + 1] != '/' && ++levels == kUncachedLevels)
      return at <= kMaxPrefixBytes ? path.substr(0, at) : std::string_view();
  }
  return {};
}

size_t PrefixCache::SlotOf(std::string_view prefix) {
  return XXH3_64bits(prefix.data(), prefix.size()) % kPrefixCacheEntries;
}

std::optional<Walked::Step> PrefixCache::Find(std::string_view prefix, const Caller& caller,
                                              const Invalidations& invalidations) {
  Entry& entry = entries_[SlotOf(prefix)];
  if (entry.prefix != prefix) return std::nullopt;
  if (entry.checked != invalidations.count()) {
    if (invalidations.MayHaveHit(entry.buckets, entry.checked)) return std::nullopt;
    entry.checked = invalidations.count();
  }
  for (const Node& guard : entry.guards) {
    if (!MayAccess(caller, guard, X_OK)) return std::nullopt;
  }
  return Walked::Step{{entry.parent, LastName(prefix)}, entry.node};
}

void PrefixCache::Insert(std::string_view prefix, std::span<const Walked::Step> chain,
                         const Invalidations& invalidations, uint64_t snapshot) {
  Entry& entry = entries_[SlotOf(prefix)];
  entry.prefix = prefix;
  entry.snapshot = snapshot;
  entry.parent = chain.back().key.parent;
  entry.node = chain.back().node;
  entry.checked = invalidations.count();
  entry.buckets.clear();
  entry.guards.clear();
  for (const Walked::Step& step : chain) entry.buckets.push_back(Invalidations::BucketOf(step.key));
  for (const Walked::Step& step : chain.first(chain.size() - 1)) {
    const Node& node = step.node;
    auto same = [&](const Node& other) {
      return other.mode == node.mode && other.uid == node.uid && other.gid == node.gid &&
             other.acls == node.acls;
    };
    const bool open = (node.mode & kSearchableByAll) == kSearchableByAll && !node.has_access_acl();
    if (!open && std::ranges::none_of(entry.guards, same)) entry.guards.push_back(node);
  }
}

}  // namespace kestrelfs::server
