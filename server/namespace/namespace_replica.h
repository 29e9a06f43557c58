// The lazy replica of the directory tree. Invariants:
//  - Every directory in the cache is as its owner has it. A change first locks the key on the
//  owner,
//    where lookups then wait, and then invalidates it on every MNode.
//  - A lookup's reply that an invalidation has overtaken is dropped.
//  - A reply that is not a directory serves only the tasks that were waiting before it was asked
//  for.
//  - Neither the cache nor the cluster view changes under a Guard. A snapshot that is opened under
//    one therefore agrees with both.
#ifndef KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_
#define KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <shared_mutex>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/rpc/cluster.h"
#include "common/rules/directory_cache.h"
#include "server/namespace/prefix_cache.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

class NamespaceReplica {
 public:
  using Resume = std::function<void(std::vector<Task>)>;

  // One shared lock over every directory that a run of operations resolves through.
  class Guard {
   public:
    explicit Guard(NamespaceReplica& replica);
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard();

    std::optional<Node> Find(KeyView key) const { return replica_.cache_.Find(key); }
    PrefixCache& prefixes() const;
    const Invalidations& invalidations() const { return replica_.invalidations_; }
    size_t size() const { return replica_.cache_.size(); }
    // Null before the first map.
    const rpc::ClusterView* view() const { return view_.get(); }

   private:
    const std::shared_lock<SharedMutex> lock_;
    NamespaceReplica& replica_;
    const rpc::ViewPtr view_;
    mutable std::unique_ptr<PrefixCache> prefixes_;  // Borrowed on first use.
  };

  // `resume` gets the tasks whose lookups have come back. `fetches` counts lookups.
  NamespaceReplica(rpc::EventLoop& loop, security::ChannelCredentialsPtr credentials,
                   size_t budget_bytes, std::atomic<uint64_t>& fetches, Resume resume);

  // Looks up the directories that the tasks want, each once, in one message per owner.
  void Fetch(std::vector<Task> tasks);

  void Invalidate(KeyView key);
  void InvalidateAll();
  // With `afresh`, it forgets all directories.
  absl::Status Adopt(const v1::ClusterMap& map, bool afresh = false);

  rpc::ViewPtr view() const { return cluster_.view(); }

 private:
  class Sink;

  struct Lookup {
    std::vector<Task> askers;
    std::vector<Task> latecomers;
    bool overtaken = false;
  };

  using Answers = std::vector<std::pair<std::string, rpc::ResultPtr>>;

  void Send(std::vector<std::string> keys);
  void Complete(const Answers& answers);

  const Resume resume_;
  rpc::Cluster cluster_;
  std::atomic<uint64_t>& fetches_;

  SharedMutex mutex_;
  DirectoryCache cache_;
  Invalidations invalidations_;

  std::mutex prefixes_mutex_;
  std::vector<std::unique_ptr<PrefixCache>> idle_prefixes_;

  std::mutex lookups_mutex_;  // Taken after mutex_.
  absl::flat_hash_map<std::string, Lookup> lookups_;
  size_t waiting_ = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_NAMESPACE_REPLICA_H_
