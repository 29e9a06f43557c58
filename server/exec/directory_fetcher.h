// Fills the namespace replica with the directories that tasks lack, and holds those meanwhile.
//
// clang-format off
// Invariants:
//  - A reply that is no directory serves only the tasks that waited before it was asked for.
// clang-format on
#ifndef KESTRELFS_SERVER_EXEC_DIRECTORY_FETCHER_H_
#define KESTRELFS_SERVER_EXEC_DIRECTORY_FETCHER_H_

#include <atomic>
#include <functional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "server/namespace/namespace_replica.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// Its owner has the replica too, and stops the replica's connector before it destroys either.
// Thread-safe.
class DirectoryFetcher {
 public:
  using Resume = std::function<void(std::vector<Task>)>;

  // `resume` gets the tasks whose lookups have come back, on any thread. `fetches`
  // counts lookups.
  DirectoryFetcher(NamespaceReplica& replica, const Clock& clock, std::atomic<uint64_t>& fetches,
                   Resume resume)
      : replica_(replica), clock_(clock), fetches_(fetches), resume_(std::move(resume)) {}

  // Looks up the directories that the tasks want, each once, in one message per owner.
  void Fetch(std::vector<Task> tasks);

 private:
  class Sink;

  struct Lookup {
    std::vector<Task> askers;
    std::vector<Task> latecomers;
  };

  // The numbers of the snapshots are in step with the keys.
  void Send(std::vector<std::string> keys, const std::vector<uint64_t>& snapshots);
  void Complete(std::vector<NamespaceReplica::Answer> answers);

  NamespaceReplica& replica_;
  const Clock& clock_;
  std::atomic<uint64_t>& fetches_;
  const Resume resume_;

  Mutex mutex_;
  absl::flat_hash_map<std::string, Lookup> lookups_ ABSL_GUARDED_BY(mutex_);
  size_t waiting_ ABSL_GUARDED_BY(mutex_) = 0;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_DIRECTORY_FETCHER_H_
