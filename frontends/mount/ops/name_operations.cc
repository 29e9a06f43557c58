#include <unistd.h>

#include <cstdio>
#include <span>

#include "common/base/status.h"
#include "common/base/time.h"
#include "frontends/mount/ops/operations.h"
#include "frontends/mount/shortcut.h"
#include "frontends/mount/volume.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

void Lookup(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Volume& volume = Volume::Of(request);
  if (IsPortal(volume, parent)) return LookUpInPortal(request, name);
  ++volume.LookupsIn(parent);
  const Instant start = Now();
  FileInfo info;
  const Volume::Requester requester = volume.RequesterOf(request, {{parent, X_OK}});
  const absl::Status status = volume.InDirectory(
      requester, {.node = parent, .name = name, .is_on_a_walk = true}, [&](const Client& client) {
        const bool opening = volume.early_opens().IsOpening(requester.thread);
        KFS_ASSIGN_OR_RETURN(info, volume.LookUp(request, client, name, opening));
        return absl::OkStatus();
      });
  if (ErrnoOf(status) != ESTALE)
    volume.estale_retries().Redirect(requester.thread, status.ok() ? &info : nullptr);
  if (status.ok()) return volume.ReplyEntry(request, volume.Enter(info, start, parent, name));
  if (ErrnoOf(status) != ENOENT) return Reply(request, status);
  volume.ReplyEntry(request, {.entry_timeout = volume.options().negative_timeout});
}

void ForgetMany(fuse_req_t request, size_t count, fuse_forget_data* forgotten) {
  NodeTable& nodes = Volume::Of(request).nodes();
  for (const fuse_forget_data& one : std::span(forgotten, count))
    nodes.Forget(one.ino, one.nlookup);
  fuse_reply_none(request);
}

void Forget(fuse_req_t request, fuse_ino_t node, uint64_t count) {
  fuse_forget_data only{node, count};
  ForgetMany(request, 1, &only);
}

void Make(fuse_req_t request, fuse_ino_t parent, const char* name, const NewNode& node) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  FileInfo info;
  const Volume::Requester requester = volume.RequesterOf(request, {{parent, W_OK | X_OK}});
  const absl::Status status = volume.Change(requester, {parent, name}, [&](const Client& client) {
    KFS_ASSIGN_OR_RETURN(info, client.MakeNode(name, node));
    return absl::OkStatus();
  });
  if (!status.ok()) return Reply(request, status);
  volume.nodes().NoteChild(parent, info);
  volume.ReplyEntry(request, volume.Enter(info, start, parent, name));
}

void Link(fuse_req_t request, fuse_ino_t node, fuse_ino_t parent, const char* name) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  FileInfo info;
  auto link = [&](const Client& client) {
    KFS_ASSIGN_OR_RETURN(info, client.Link("", name, {.new_base = volume.nodes().RefOf(parent)}));
    return absl::OkStatus();
  };
  const absl::Status status =
      volume.Change(volume.RequesterOf(request, {{node, R_OK | W_OK}, {parent, W_OK | X_OK}}),
                    {node, name, parent}, link);
  volume.nodes().Expire(parent);
  if (!status.ok()) return Reply(request, status);
  volume.ReplyEntry(request, volume.Enter(info, start, parent, name));
}

void Remove(fuse_req_t request, fuse_ino_t parent, const char* name,
            absl::Status (Client::*remove)(std::string_view) const) {
  Volume& volume = Volume::Of(request);
  const absl::Status status =
      volume.Change(volume.RequesterOf(request, {{parent, W_OK | X_OK}}), {parent, name},
                    [&](const Client& client) { return (client.*remove)(name); });
  volume.nodes().Expire(parent);
  if (status.ok()) volume.nodes().Unname(parent, name);
  Reply(request, status);
}

void Rename(fuse_req_t request, fuse_ino_t parent, const char* name, fuse_ino_t new_parent,
            const char* new_name, unsigned flags) {
  if ((flags & ~RENAME_NOREPLACE) != 0) return Reply(request, Error(EINVAL));
  Volume& volume = Volume::Of(request);
  NodeTable& nodes = volume.nodes();
  auto rename = [&](const Client& client) {
    RenameOptions options{.no_replace = flags != 0, .new_base = nodes.RefOf(new_parent)};
    absl::Status status = client.Rename(name, new_name, options);
    if (ErrnoOf(status) != EREMOTE) return status;
    options.new_base_path = nodes.PathOf(new_parent);
    // mv then copies.
    return options.new_base_path.empty() ? Error(EXDEV) : client.Rename(name, new_name, options);
  };
  const fuse_ino_t reparented = parent == new_parent ? 0 : nodes.ChildOf(parent, name);
  const Volume::Requester requester = volume.RequesterOf(
      request, {{parent, W_OK | X_OK}, {new_parent, W_OK | X_OK}, {reparented, W_OK}});
  const absl::Status status = volume.Change(requester, {parent, name, new_parent}, rename);
  nodes.Expire(parent);
  nodes.Expire(new_parent);
  if (status.ok()) nodes.Move(parent, name, new_parent, new_name);
  Reply(request, status);
}

void ReadLink(fuse_req_t request, fuse_ino_t node) {
  Volume& volume = Volume::Of(request);
  const absl::StatusOr<std::string> target =
      volume.At(volume.RequesterOf(request), node)->ReadLink("");
  if (!target.ok()) return Reply(request, target.status());
  volume.nodes().RememberTarget(node, *target);
  fuse_reply_readlink(request, target->c_str());
}

}  // namespace

void AddNameOperations(fuse_lowlevel_ops& table) {
  table.lookup = Lookup;
  table.forget = Forget;
  table.forget_multi = ForgetMany;
  table.mknod = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
                   dev_t rdev) {
    Make(request, parent, name, {mode, rdev});
  };
  table.mkdir = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
    Make(request, parent, name, {S_IFDIR | (mode & ALLPERMS)});
  };
  table.symlink = [](fuse_req_t request, const char* target, fuse_ino_t parent, const char* name) {
    Make(request, parent, name, {.mode = S_IFLNK, .link_target = target});
  };
  table.link = Link;
  table.unlink = [](fuse_req_t request, fuse_ino_t parent, const char* name) {
    Remove(request, parent, name, &Client::Unlink);
  };
  table.rmdir = [](fuse_req_t request, fuse_ino_t parent, const char* name) {
    Remove(request, parent, name, &Client::Rmdir);
  };
  table.rename = Rename;
  table.readlink = ReadLink;
}

}  // namespace kestrelfs::mount
