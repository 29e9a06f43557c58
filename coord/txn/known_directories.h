#ifndef KESTRELFS_COORD_TXN_KNOWN_DIRECTORIES_H_
#define KESTRELFS_COORD_TXN_KNOWN_DIRECTORIES_H_

#include <optional>

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/rules/directory_cache.h"

namespace kestrelfs::coord {

// The coordinator's own cache of directories. An entry is added only under a lock on its key in the
// LockTable, and erased under the exclusive one. The CoordinatorService owns it. Thread-safe.
class KnownDirectories {
 public:
  std::optional<Node> Find(KeyView key) {
    const MutexLock lock(mutex_);
    return cache_.Find(key);
  }

  void Insert(KeyView key, const Node& node) {
    const MutexLock lock(mutex_);
    cache_.Insert(key, node);
  }

  void Erase(KeyView key) {
    const MutexLock lock(mutex_);
    cache_.Erase(key);
  }

 private:
  Mutex mutex_;
  DirectoryCache cache_ ABSL_GUARDED_BY(mutex_){kDefaultReplicaBytes};
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_KNOWN_DIRECTORIES_H_
