// The lazy replica of the directory tree, as in FalconFS.
//
// clang-format off
// Invariants:
//  - Every directory in the cache is as its owner has it.
//  - A change first locks the key on its owner, where lookups then wait.
//  - It then invalidates the key on every MNode.
//  - A lookup's reply that an invalidation has overtaken is dropped.
//  - Neither the cache nor the cluster view changes under a Guard.
//  - A snapshot that is opened under a Guard therefore agrees with both.
// clang-format on
#ifndef KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_
#define KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/rpc/cluster.h"
#include "common/rules/directory_cache.h"
#include "server/namespace/prefix_cache.h"

namespace kestrelfs::server {

// An Executor or a FollowerReads owns it. Thread-safe, and it never waits for the network.
class NamespaceReplica {
 public:
  // One shared lock over every directory that a run of operations resolves through. It lives on the
  // stack of the thread that runs them, which may hold only one. It is passed around as the proof
  // of that lock, which the analysis cannot follow.
  class Guard {
   public:
    explicit Guard(NamespaceReplica& replica) ABSL_NO_THREAD_SAFETY_ANALYSIS;
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard();

    std::optional<Node> Find(KeyView key) const { return cache_.Find(key); }
    bool caches_prefixes() const { return replica_.caches_prefixes_; }
    PrefixCache& prefixes() const;
    const Invalidations& invalidations() const { return invalidations_; }
    size_t size() const { return cache_.size(); }
    // Null before the first map.
    const rpc::ClusterView* view() const { return view_.get(); }

   private:
    const ReaderLock lock_;
    NamespaceReplica& replica_;
    const DirectoryCache& cache_;
    const Invalidations& invalidations_;
    const rpc::ViewPtr view_;
    mutable std::unique_ptr<PrefixCache> prefixes_;  // Borrowed on first use.
  };

  // An owner's reply to a lookup.
  struct Answer {
    std::string key;  // Encoded.
    rpc::ResultPtr result;
    bool overtaken = false;  // By an invalidation, so it may no longer be true.
  };

  NamespaceReplica(rpc::Connector& connector, security::ChannelCredentialsPtr credentials,
                   size_t budget_bytes, bool caches_prefixes = true);

  // Call before the lookups leave. A key has one at a time.
  void BeginLookups(std::span<const std::string> keys);
  // Keeps the directories among them, and marks those that were overtaken.
  void EndLookups(std::span<Answer> answers);

  // These three wait for all guards.
  void Invalidate(KeyView key);
  void InvalidateAll();
  // With `afresh`, it forgets all directories.
  absl::Status Adopt(const v1::ClusterMap& map, bool afresh = false);

  rpc::ViewPtr view() const { return cluster_.view(); }

 private:
  rpc::Cluster cluster_;
  const bool caches_prefixes_;

  SharedMutex mutex_;
  DirectoryCache cache_ ABSL_GUARDED_BY(mutex_);
  Invalidations invalidations_ ABSL_GUARDED_BY(mutex_);

  Mutex prefixes_mutex_;
  std::vector<std::unique_ptr<PrefixCache>> idle_prefixes_ ABSL_GUARDED_BY(prefixes_mutex_);

  Mutex lookups_mutex_ ABSL_ACQUIRED_AFTER(mutex_);
  // For each lookup that is out, whether it has been overtaken.
  absl::flat_hash_map<std::string, bool> lookups_ ABSL_GUARDED_BY(lookups_mutex_);
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_
