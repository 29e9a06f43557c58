#include "frontends/mount/volume.h"

#include <fcntl.h>

#include <algorithm>

#include "common/rules/acl.h"
#include "frontends/mount/workers.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

Volume::Volume(const Client& client, const Options& options) : client_(client), options_(options) {}

Volume::Requester Volume::RequesterOf(fuse_req_t request, std::initializer_list<Allowed> allowed) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  if (client_.fixed_user()) return {caller.pid, *client_.fixed_user(), caller.umask};
  if (std::optional<Credentials> user = credentials_.Of(request))
    return {caller.pid, *std::move(user), caller.umask};
  Requester requester{caller.pid, {caller.uid, caller.gid}, caller.umask, /*groups_inferred=*/true};
  for (const auto [node, access] : allowed) {
    const std::optional<FileInfo> info = nodes_.LastSeen(node);
    if (!info || access == 0) continue;
    const std::string acl =
        info->has_xattrs ? AtAsRoot(node)->GetXattr("", kAccessAclName).value_or("") : "";
    InferGroup(*info, acl, access, requester.user);
  }
  return requester;
}

std::unique_ptr<Client> Volume::At(const Requester& requester, fuse_ino_t node) const {
  AboutToWait();
  return client_.At(nodes_.RefOf(node), requester.user, requester.umask);
}

std::unique_ptr<Client> Volume::AtAsRoot(fuse_ino_t node) const {
  AboutToWait();
  return client_.At(nodes_.RefOf(node), client_.fixed_user().value_or(Credentials()));
}

absl::StatusOr<FileInfo> Volume::LookUp(fuse_req_t request, const Client& client,
                                        std::string_view path, bool opening) {
  absl::StatusOr<std::unique_ptr<File>> file = std::unique_ptr<File>();
  if (opening) file = client.Open(path, O_RDONLY | O_NOFOLLOW);
  const pid_t thread = fuse_req_ctx(request)->pid;
  if (file.ok() && *file != nullptr && (*file)->opened_as().is_file()) {
    FileInfo info = (*file)->opened_as();
    early_opens_.Put(thread, *std::move(file));
    return info;
  }
  early_opens_.Put(thread, nullptr);
  if (ErrnoOf(file.status()) == ENOENT) return file.status();
  return client.Stat(path, {.follow_symlinks = false, .exact_directories = true});
}

absl::StatusOr<FileInfo> Volume::Fetch(fuse_ino_t node) {
  const Instant start = Now();
  absl::StatusOr<FileInfo> info = AtAsRoot(node)->Stat("", {.exact_directories = true});
  if (info.ok()) nodes_.Update(*info, start);
  return info;
}

std::optional<NodeTable::Cached> Volume::Recent(fuse_ino_t node) const {
  const std::chrono::duration<double> timeout(options_.attr_timeout);
  return nodes_.InfoOf(node, Now() - std::chrono::duration_cast<Duration>(timeout));
}

fuse_entry_param Volume::Enter(const FileInfo& info, Instant fetched, fuse_ino_t parent,
                               const char* name) {
  const fuse_entry_param entry = Enter(info, fetched, /*path=*/"");
  if (HasLinks(info)) nodes_.RememberLink({info.inode, parent, name});
  return entry;
}

fuse_entry_param Volume::Enter(const FileInfo& info, Instant fetched, std::string_view path) {
  nodes_.Remember(info, fetched, path);
  const double age = std::chrono::duration<double>(Now() - fetched).count();
  return {.ino = info.inode,
          .attr = StatOf(info),
          .attr_timeout = std::max(0.0, options_.attr_timeout - age),
          // The kernel would let any user through a name that it has cached for one.
          .entry_timeout = info.gated ? 0 : std::max(0.0, options_.entry_timeout - age)};
}

void Volume::ReplyEntry(fuse_req_t request, const fuse_entry_param& entry) {
  if (fuse_reply_entry(request, &entry) != 0) nodes_.Forget(entry.ino, 1);
}

void Volume::Invalidate(fuse_ino_t node, bool pages) const {
  fuse_lowlevel_notify_inval_inode(session_, node, pages ? 0 : -1, 0);
}

// Programs that share a file under a lock expect to read what the last holder wrote.
void Volume::Revalidate(File& file) {
  const uint64_t inode = file.opened_as().inode;
  const absl::StatusOr<FileInfo> info = file.Stat();
  if (info.ok() && nodes_.SwapCachedVersion(inode, info->version)) return;
  nodes_.Expire(inode);
  Invalidate(inode, /*pages=*/true);
}

}  // namespace kestrelfs::mount
