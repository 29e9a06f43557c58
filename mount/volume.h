#ifndef KESTRELFS_MOUNT_VOLUME_H_
#define KESTRELFS_MOUNT_VOLUME_H_

#include <atomic>
#include <memory>

#include "absl/functional/function_ref.h"
#include "common/periodic.h"
#include "common/status.h"
#include "kestrelfs/client.h"
#include "mount/callers.h"
#include "mount/early_opens.h"
#include "mount/fuse.h"
#include "mount/locks.h"
#include "mount/mount.h"
#include "mount/nodes.h"
#include "mount/second_tries.h"

namespace kestrelfs::mount {

// What the operations of a mount share.
//
// The kernel checks permissions against the attributes that it has cached, which alone covers
// cached names, FIFOs and devices. The servers check each request again, as the calling user. A
// token that is not an admin's has one user, who then stands for all callers and for root.
class Volume {
 public:
  Volume(const Client& client, const Options& options);

  static Volume& Of(fuse_req_t request) {
    return *static_cast<Volume*>(fuse_req_userdata(request));
  }

  // A client that acts at `node`, for the request's caller.
  std::unique_ptr<Client> At(fuse_req_t request, fuse_ino_t node);
  std::unique_ptr<Client> AtAsRoot(fuse_ino_t node) const;

  // Runs `call` on names in a directory, and again if another client has renamed that. `other` is a
  // second directory that it uses.
  absl::Status InDirectory(fuse_req_t request, fuse_ino_t directory,
                           absl::FunctionRef<absl::Status(const Client&)> call,
                           fuse_ino_t other = 0);

  // Fails with ESTALE if the kernel may have reached a file by a name that another client has since
  // renamed or replaced. `found` is what the servers have just said of it.
  absl::Status CheckName(fuse_req_t request, const FileInfo& found);

  // Looks up a path for a request. With `opening`, it keeps a file open for the open that follows.
  absl::StatusOr<FileInfo> LookUp(fuse_req_t request, const Client& client, std::string_view path,
                                  bool opening);

  // Asks the servers.
  absl::StatusOr<FileInfo> Fetch(fuse_ino_t node);

  // What the servers said within the attribute timeout.
  std::optional<Nodes::Cached> Recent(fuse_ino_t node) const;

  // Counts a reference of the kernel's. The timeouts run from `fetched`.
  fuse_entry_param Enter(const FileInfo& info, Instant fetched, std::string_view path = {});
  void ReplyEntry(fuse_req_t request, const fuse_entry_param& entry);

  // Makes the kernel ask again for a file's attributes, and with `pages` for its bytes.
  void Invalidate(fuse_ino_t node, bool pages) const;

  uint64_t NextFileNumber() { return ++files_opened_; }

  void set_session(fuse_session* session) { session_ = session; }
  const Client& client() const { return client_; }
  const Options& options() const { return options_; }
  Nodes& nodes() { return nodes_; }
  Locks& locks() { return locks_; }
  SecondTries& second_tries() { return second_tries_; }
  EarlyOpens& early_opens() { return early_opens_; }

 private:
  void Revalidate(File& file);

  const Client& client_;
  const Options& options_;
  fuse_session* session_ = nullptr;
  std::atomic<uint64_t> files_opened_ = 0;
  Nodes nodes_;
  Callers callers_;
  SecondTries second_tries_;
  EarlyOpens early_opens_;
  Locks locks_{[this](File& file) { Revalidate(file); }};
  const Periodic upkeep_{std::chrono::seconds(1),
                         [this](const StopSignal&) { early_opens_.Expire(); }};
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_MOUNT_VOLUME_H_
