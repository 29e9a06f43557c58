#ifndef KESTRELFS_FRONTENDS_MOUNT_CREDENTIAL_CACHE_H_
#define KESTRELFS_FRONTENDS_MOUNT_CREDENTIAL_CACHE_H_

#include <atomic>
#include <optional>
#include <string_view>
#include <tuple>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "frontends/mount/fuse.h"

namespace kestrelfs::mount {

// Finds who is behind a request. FUSE leaves out the supplementary groups, and /proc is slow, so
// each thread's are kept for a second. The Volume owns it. Thread-safe.
class CredentialCache {
 public:
  // Nothing if the groups are out of sight. That is logged once.
  std::optional<Credentials> Of(fuse_req_t request);

 private:
  using Groups = std::optional<std::vector<uint32_t>>;

  std::atomic<bool> warned_ = false;
  Mutex mutex_;
  Instant cleared_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<std::tuple<pid_t, uid_t, gid_t>, Groups> groups_ ABSL_GUARDED_BY(mutex_);
};

// The kernel, which knows the user's groups, has allowed `wanted` on a file. If that takes a group
// which `user` lacks, this adds one that does. `acl` is the file's, or empty.
void InferGroup(const FileInfo& file, std::string_view acl, int wanted, Credentials& user);

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_CREDENTIAL_CACHE_H_
