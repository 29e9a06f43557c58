#include "mount/volume.h"

#include <fcntl.h>

#include <array>

#include "kestrelfs/error.h"
#include "mount/workers.h"

namespace kestrelfs::mount {

Volume::Volume(const Client& client, const Options& options) : client_(client), options_(options) {}

std::unique_ptr<Client> Volume::At(fuse_req_t request, fuse_ino_t node) {
  AboutToWait();
  return client_.At(nodes_.RefOf(node),
                    client_.fixed_user() ? *client_.fixed_user() : callers_.Of(request),
                    fuse_req_ctx(request)->umask);
}

std::unique_ptr<Client> Volume::AtAsRoot(fuse_ino_t node) const {
  AboutToWait();
  return client_.At(nodes_.RefOf(node), client_.fixed_user().value_or(Credentials()));
}

absl::Status Volume::InDirectory(fuse_req_t request, fuse_ino_t directory,
                                 absl::FunctionRef<absl::Status(const Client&)> call,
                                 fuse_ino_t other) {
  for (;;) {
    const std::array before = {nodes_.RefOf(directory), nodes_.RefOf(other)};
    absl::Status status = call(*At(request, directory));
    if (ErrnoOf(status) != ESTALE) return status;
    for (const fuse_ino_t node : {directory, other}) {
      if (node == 0) continue;
      // ESTALE makes the kernel walk the path again, which may now lead to another directory.
      KFS_ASSIGN_OR_RETURN(const FileInfo info, Fetch(node));
      if (info.nlink == 0 && info.is_directory())
        return nodes_.MarkDisplaced(node) ? status : Error(ENOENT);
    }
    if (before == std::array{nodes_.RefOf(directory), nodes_.RefOf(other)}) return status;
    // So it must before it follows a directory that its cached name no longer leads to.
    if (nodes_.MarkDisplaced(before[0] == nodes_.RefOf(directory) ? other : directory))
      return status;
  }
}

absl::Status Volume::CheckName(fuse_req_t request, const FileInfo& found) {
  const pid_t thread = fuse_req_ctx(request)->pid;
  if (options_.entry_timeout == 0 || second_tries_.Take(thread, found.inode))
    return absl::OkStatus();
  // The kernel's clock is coarse, and starts when it gets the answer.
  const std::chrono::duration<double> cached_for(options_.entry_timeout + 1);
  if (!nodes_.HasMoved(found, Now() - std::chrono::duration_cast<Duration>(cached_for)))
    return absl::OkStatus();
  nodes_.Update(found, {});
  second_tries_.Expect(thread, found.inode);
  return Error(ESTALE);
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

std::optional<Nodes::Cached> Volume::Recent(fuse_ino_t node) const {
  const std::chrono::duration<double> timeout(options_.attr_timeout);
  return nodes_.InfoOf(node, Now() - std::chrono::duration_cast<Duration>(timeout));
}

fuse_entry_param Volume::Enter(const FileInfo& info, Instant fetched, std::string_view path) {
  nodes_.Remember(info, fetched, path);
  const double age = std::chrono::duration<double>(Now() - fetched).count();
  return {.ino = info.inode,
          .attr = StatOf(info),
          .attr_timeout = std::max(0.0, options_.attr_timeout - age),
          .entry_timeout = std::max(0.0, options_.entry_timeout - age)};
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
