#ifndef KESTRELFS_FRONTENDS_MOUNT_VOLUME_H_
#define KESTRELFS_FRONTENDS_MOUNT_VOLUME_H_

#include <array>
#include <atomic>
#include <initializer_list>
#include <memory>
#include <optional>
#include <span>

#include "absl/functional/function_ref.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "frontends/mount/credential_cache.h"
#include "frontends/mount/early_opens.h"
#include "frontends/mount/estale_retries.h"
#include "frontends/mount/fuse.h"
#include "frontends/mount/lock_table.h"
#include "frontends/mount/mount.h"
#include "frontends/mount/node_table.h"
#include "kestrelfs/client.h"

namespace kestrelfs::mount {

// What the operations of a mount share. Serve owns it, and all worker threads call it. It is
// thread-safe once set_session has been called. The client and the options must outlive it.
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

  // What the kernel has allowed the caller, before it made a request.
  struct Allowed {
    fuse_ino_t node = 0;
    int access = 0;  // R_OK, W_OK and X_OK.
  };
  struct Requester {
    pid_t thread;
    Credentials user;
    uint32_t umask;
    bool groups_inferred = false;  // From what was allowed, since they are out of sight.
  };
  Requester RequesterOf(fuse_req_t request, std::initializer_list<Allowed> allowed = {});

  // A client that acts at `node`.
  std::unique_ptr<Client> At(const Requester& requester, fuse_ino_t node) const;
  std::unique_ptr<Client> AtAsRoot(fuse_ino_t node) const;

  using Call = absl::FunctionRef<absl::Status(const Client&)>;

  // What a request is about. It borrows the name from the request.
  struct Subject {
    fuse_ino_t node;
    const char* name = "";             // In that directory, or the new one of a link.
    fuse_ino_t other = 0;              // A second directory that it uses.
    bool maybe_by_descriptor = false;  // The kernel does not try such a call again.
    bool is_on_a_walk = false;
  };

  // Runs `call` on names in a directory, and again if another client has renamed that.
  absl::Status InDirectory(const Requester& requester, const Subject& subject, Call call);

  // As InDirectory, for a change to a node or to the names in it. It fails with ESTALE if the
  // kernel may have come by a name that leads elsewhere now.
  absl::Status Change(const Requester& requester, const Subject& subject, Call call);

  // For a reader. Fails with ESTALE if the kernel may have reached a file by a name that another
  // client has since renamed or replaced. `found` is what the servers have just said of it.
  absl::Status CheckName(pid_t thread, const FileInfo& found);

  // Looks up a path for a request. With `opening`, it keeps a file open for the open that follows.
  absl::StatusOr<FileInfo> LookUp(fuse_req_t request, const Client& client, std::string_view path,
                                  bool opening);

  // Asks the servers.
  absl::StatusOr<FileInfo> Fetch(fuse_ino_t node);

  // What the servers said within the attribute timeout.
  std::optional<NodeTable::Cached> Recent(fuse_ino_t node) const;

  // Counts a reference of the kernel's. The timeouts run from `fetched`.
  fuse_entry_param Enter(const FileInfo& info, Instant fetched, fuse_ino_t parent,
                         const char* name);
  fuse_entry_param Enter(const FileInfo& info, Instant fetched, std::string_view path);
  void ReplyEntry(fuse_req_t request, const fuse_entry_param& entry);

  // Makes the kernel ask again for a file's attributes, and with `pages` for its bytes.
  void Invalidate(fuse_ino_t node, bool pages) const;

  // Counts the kernel's lookups in a directory, and in the few others that share its counter.
  std::atomic<uint32_t>& LookupsIn(fuse_ino_t node) { return lookups_[node % lookups_.size()]; }

  uint64_t NextFileNumber() { return ++files_opened_; }

  void set_session(fuse_session* session) { session_ = session; }
  const Client& client() const { return client_; }
  const Options& options() const { return options_; }
  NodeTable& nodes() { return nodes_; }
  LockTable& locks() { return locks_; }
  EstaleRetries& estale_retries() { return estale_retries_; }
  EarlyOpens& early_opens() { return early_opens_; }

 private:
  void Revalidate(File& file);
  // The walk that a request which is here at `now` has followed may have trusted the names that the
  // kernel was given after this.
  Instant CachedSince(Instant now) const;
  NodeTable::Route RouteTo(const Subject& subject, Instant now, bool second_try = false) const;
  bool ShouldWalkAgain(pid_t thread, const Subject& lookup);
  bool IsByDescriptor(pid_t thread, fuse_ino_t node) const;
  absl::Status CheckLinks(std::span<const NodeRef> links);
  // Asks the servers where the subject and all above it are. ENOENT or ESTALE if it is gone.
  absl::Status Relocate(const Subject& subject, const NodeTable::Route& route);

  const Client& client_;
  const Options& options_;
  fuse_session* session_ = nullptr;
  std::atomic<uint64_t> files_opened_ = 0;
  std::array<std::atomic<uint32_t>, 251> lookups_{};
  NodeTable nodes_;
  CredentialCache credentials_;
  EstaleRetries estale_retries_;
  EarlyOpens early_opens_;
  LockTable locks_{[this](File& file) { Revalidate(file); }};
  const Periodic upkeep_{SystemScheduler(), std::chrono::seconds(1),
                         [this](const StopSignal&) { early_opens_.Expire(); }};
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_VOLUME_H_
