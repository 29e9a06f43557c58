#ifndef KESTRELFS_MOUNT_CALLERS_H_
#define KESTRELFS_MOUNT_CALLERS_H_

#include <mutex>
#include <tuple>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/time.h"
#include "mount/fuse.h"

namespace kestrelfs::mount {

// Finds who is behind a request. FUSE leaves out the supplementary groups, and /proc is slow, so
// each thread's are kept for a second. Thread-safe.
class Callers {
 public:
  Credentials Of(fuse_req_t request);

 private:
  std::mutex mutex_;
  Instant cleared_;
  absl::flat_hash_map<std::tuple<pid_t, uid_t, gid_t>, std::vector<uint32_t>> groups_;
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_MOUNT_CALLERS_H_
