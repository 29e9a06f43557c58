#ifndef KESTRELFS_FRONTENDS_MOUNT_ESTALE_RETRIES_H_
#define KESTRELFS_FRONTENDS_MOUNT_ESTALE_RETRIES_H_

#include <sys/types.h>

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "frontends/mount/node_table.h"
#include "frontends/mount/proc.h"

namespace kestrelfs::mount {

// The kernel answers ESTALE by walking the path again without its cache, but only once. FUSE does
// not mark the second try, so this follows the threads that are making one. The Volume owns it.
// Thread-safe.
class EstaleRetries {
 public:
  // What a second try is known by.
  struct Marks {
    // The file that its walk has led to, or 0.
    uint64_t file = 0;
    // A walk replaces the old names that it passes. So if a request still comes by way of one of
    // these, it started below, from a descriptor or a working directory.
    std::vector<NodeTable::OldName> old_names;
    bool told = false;  // Whether the call has been told ESTALE.

    bool HasAnyOf(std::span<const NodeTable::OldName> names) const;
  };

  // Threads of other PID namespaces all show as 0, so only what they ask for tells them apart. It
  // borrows the name.
  struct Asker {
    pid_t thread = 0;
    uint64_t node = 0;
    std::string_view name;
  };

  // Call it before the asker is told ESTALE.
  void Expect(const Asker& asker, Marks marks);

  // The thread's walk has led to `found`, or with null to nothing.
  void Redirect(pid_t thread, const FileInfo* found);

  // For the request that ends a thread's call.
  Marks Take(const Asker& asker);

 private:
  struct Expected {
    Marks marks;
    SystemCall call;  // A second try may end before its last request, and another call follow.
    bool walking = true;
  };

  Mutex mutex_;
  absl::flat_hash_map<pid_t, Expected> expected_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<std::pair<uint64_t, std::string>, std::vector<NodeTable::OldName>> of_unseen_
      ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_ESTALE_RETRIES_H_
