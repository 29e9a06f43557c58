#include "server/namespace/namespace_replica.h"

#include <sys/stat.h>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/rules/records.h"

namespace kestrelfs::server {

namespace {

// Few enough that the peer never stops reading the stream. An operation that it forwards back
// could otherwise be stuck behind the very operations that wait for it.
constexpr size_t kMaxForwardedOps = kMaxStreamOps - kMaxOpsPerMessage;

}  // namespace

NamespaceReplica::Guard::Guard(NamespaceReplica& replica)
    : lock_(replica.mutex_),
      replica_(replica),
      cache_(replica.cache_),
      invalidations_(replica.invalidations_),
      view_(replica.view()) {}

NamespaceReplica::Guard::~Guard() {
  if (prefixes_ == nullptr) return;
  const MutexLock lock(replica_.prefixes_mutex_);
  replica_.idle_prefixes_.push_back(std::move(prefixes_));
}

PrefixCache& NamespaceReplica::Guard::prefixes() const {
  if (prefixes_ != nullptr) return *prefixes_;
  const MutexLock lock(replica_.prefixes_mutex_);
  std::vector<std::unique_ptr<PrefixCache>>& idle = replica_.idle_prefixes_;
  if (idle.empty()) idle.push_back(std::make_unique<PrefixCache>());
  prefixes_ = std::move(idle.back());
  idle.pop_back();
  return *prefixes_;
}

NamespaceReplica::NamespaceReplica(rpc::Connector& connector,
                                   security::ChannelCredentialsPtr credentials, size_t budget_bytes,
                                   bool caches_prefixes)
    : cluster_(connector, std::move(credentials), kMaxForwardedOps),
      caches_prefixes_(caches_prefixes),
      cache_(budget_bytes) {}

void NamespaceReplica::BeginLookups(std::span<const std::string> keys) {
  const MutexLock lock(lookups_mutex_);
  for (const std::string& key : keys) lookups_.emplace(key, false);
}

void NamespaceReplica::EndLookups(std::span<Answer> answers) {
  const MutexLock cache_lock(mutex_);
  const MutexLock lock(lookups_mutex_);
  for (auto& [key, result, overtaken] : answers) {
    overtaken = lookups_.extract(key).mapped();
    if (!overtaken && result->error() == 0 && S_ISDIR(result->inode().mode()))
      cache_.Insert(KeyView::Decode(key), rules::NodeOf(result->inode()));
  }
}

void NamespaceReplica::Invalidate(KeyView key) {
  const MutexLock cache_lock(mutex_);
  const MutexLock lock(lookups_mutex_);
  cache_.Erase(key);
  invalidations_.Add(key);
  const auto running = lookups_.find(key.Encode());
  if (running != lookups_.end()) running->second = true;
}

void NamespaceReplica::InvalidateAll() {
  const MutexLock cache_lock(mutex_);
  const MutexLock lock(lookups_mutex_);
  cache_.Clear();
  invalidations_.AddAll();
  for (auto& [key, overtaken] : lookups_) overtaken = true;
}

absl::Status NamespaceReplica::Adopt(const v1::ClusterMap& map, bool afresh) {
  const MutexLock lock(mutex_);
  if (afresh) {
    cache_.Clear();
    invalidations_.AddAll();
  }
  return cluster_.Adopt(map);
}

}  // namespace kestrelfs::server
