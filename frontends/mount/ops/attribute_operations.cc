#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/time.h"
#include "frontends/mount/ops/operations.h"
#include "frontends/mount/shortcut.h"
#include "frontends/mount/volume.h"
#include "kestrelfs/error.h"

namespace kestrelfs::mount {

namespace {

void ReplyAttributes(fuse_req_t request, const absl::StatusOr<FileInfo>& info, double timeout) {
  if (!info.ok()) return Reply(request, info.status());
  const struct stat attributes = StatOf(*info);
  fuse_reply_attr(request, &attributes, timeout);
}

void GetAttributes(fuse_req_t request, fuse_ino_t node, fuse_file_info*) {
  Volume& volume = Volume::Of(request);
  if (IsPortal(volume, node)) return ReplyPortalAttributes(request);
  // The kernel asks for a directory's again after each create in it.
  if (const auto recent = volume.Recent(node); recent && recent->info.is_directory())
    return ReplyAttributes(request, recent->info,
                           std::chrono::duration<double>(recent->left).count());
  ReplyAttributes(request, volume.Fetch(node), volume.options().attr_timeout);
}

int64_t NanosOf(const timespec& time) {
  constexpr int64_t kLimit = INT64_MAX / std::nano::den - 1;
  return std::clamp<int64_t>(time.tv_sec, -kLimit, kLimit) * std::nano::den + time.tv_nsec;
}

AttributeChange ChangeOf(const struct stat& wanted, int which) {
  AttributeChange change;
  if ((which & FUSE_SET_ATTR_MODE) != 0) change.mode = wanted.st_mode & ALLPERMS;
  if ((which & FUSE_SET_ATTR_UID) != 0) change.uid = wanted.st_uid;
  if ((which & FUSE_SET_ATTR_GID) != 0) change.gid = wanted.st_gid;
  if ((which & FUSE_SET_ATTR_SIZE) != 0) {
    change.size = wanted.st_size;
    return change;  // That sets the times.
  }
  constexpr int kBothNow = FUSE_SET_ATTR_ATIME_NOW | FUSE_SET_ATTR_MTIME_NOW;
  change.touch = (which & kBothNow) == kBothNow;
  if (change.touch) return change;
  if ((which & FUSE_SET_ATTR_ATIME) != 0) change.atime_ns = NanosOf(wanted.st_atim);
  if ((which & FUSE_SET_ATTR_MTIME) != 0) change.mtime_ns = NanosOf(wanted.st_mtim);
  return change;
}

// A write or a truncation by another user drops the set-id bits, which the kernel asks for as a
// chmod in that user's name.
bool OnlyDropsSetId(Volume& volume, fuse_ino_t node, const AttributeChange& change,
                    bool truncates) {
  if (!change.mode || change.uid || change.gid) return false;
  const absl::StatusOr<FileInfo> now = volume.Fetch(node);
  if (!now.ok()) return false;
  const uint32_t differing = (now->mode & ALLPERMS) ^ *change.mode;
  return (differing != 0 || truncates) && (differing & *change.mode) == 0 &&
         (differing & ~(S_ISUID | S_ISGID)) == 0;
}

Volume::Requester RequesterOfChange(fuse_req_t request, fuse_ino_t node,
                                    const AttributeChange& change) {
  Volume& volume = Volume::Of(request);
  Volume::Requester requester =
      volume.RequesterOf(request, {{node, change.size || change.touch ? W_OK : 0}});
  if (!requester.groups_inferred) return requester;
  // The kernel allows only a member to give a file to a group, or to set its set-gid bit.
  if (change.gid) {
    requester.user.groups.push_back(*change.gid);
  } else if ((change.mode.value_or(0) & S_ISGID) != 0) {
    if (const auto info = volume.nodes().LastSeen(node)) requester.user.groups.push_back(info->gid);
  }
  return requester;
}

absl::StatusOr<FileInfo> ChangeAttributes(fuse_req_t request, fuse_ino_t node,
                                          AttributeChange change, const fuse_file_info* opened) {
  Volume& volume = Volume::Of(request);
  const bool truncates = change.size.has_value();
  if (truncates && opened != nullptr && OpenedFile::Of(opened).writable) {
    KFS_RETURN_IF_ERROR(OpenedFile::Of(opened).file->Truncate(*change.size));
    change.size.reset();
    if (!change.mode) return volume.Fetch(node);
  }
  const Volume::Requester requester = RequesterOfChange(request, node, change);
  absl::StatusOr<FileInfo> info;
  auto set = [&](const Client& client) { return (info = client.SetAndStat("", change)).status(); };
  const Volume::Subject subject{.node = node, .maybe_by_descriptor = !truncates};
  const absl::Status status =
      opened != nullptr ? set(*volume.At(requester, node)) : volume.Change(requester, subject, set);
  if (status.ok()) return info;
  if (ErrnoOf(status) != EPERM || !OnlyDropsSetId(volume, node, change, truncates)) return status;
  if (change.size) KFS_RETURN_IF_ERROR(volume.At(requester, node)->Truncate("", *change.size));
  return volume.AtAsRoot(node)->SetAndStat("", {.mode = change.mode});
}

void SetAttributes(fuse_req_t request, fuse_ino_t node, struct stat* wanted, int which,
                   fuse_file_info* opened) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  const absl::StatusOr<FileInfo> info =
      ChangeAttributes(request, node, ChangeOf(*wanted, which), opened);
  if (info.ok()) volume.nodes().Update(*info, start);
  ReplyAttributes(request, info, volume.options().attr_timeout);
}

// With a `room` of 0, the caller only asks how much it needs.
void ReplyBytes(fuse_req_t request, const absl::StatusOr<std::string>& bytes, size_t room) {
  if (!bytes.ok()) return Reply(request, bytes.status());
  if (room != 0 && bytes->size() > room) return Reply(request, Error(ERANGE));
  room == 0 ? fuse_reply_xattr(request, bytes->size())
            : fuse_reply_buf(request, bytes->data(), bytes->size());
}

// The kernel asks for one before each write, and ls for two with each file.
bool HasNoXattrs(Volume& volume, fuse_ino_t node) {
  const auto recent = volume.Recent(node);
  return IsPortal(volume, node) || (recent && !recent->info.has_xattrs);
}

// The others go by the file's owner.
Volume::Requester RequesterOfXattr(fuse_req_t request, fuse_ino_t node, std::string_view name,
                                   int access) {
  return Volume::Of(request).RequesterOf(request, {{node, name.starts_with("user.") ? access : 0}});
}

void GetXattr(fuse_req_t request, fuse_ino_t node, const char* name, size_t room) {
  if (std::string_view(name).starts_with("security.")) return Reply(request, Error(EOPNOTSUPP));
  Volume& volume = Volume::Of(request);
  if (HasNoXattrs(volume, node)) return Reply(request, Error(ENODATA));
  ReplyBytes(request,
             volume.At(RequesterOfXattr(request, node, name, R_OK), node)->GetXattr("", name),
             room);
}

void ListXattrs(fuse_req_t request, fuse_ino_t node, size_t room) {
  Volume& volume = Volume::Of(request);
  std::string list;
  if (!HasNoXattrs(volume, node)) {
    const auto names = volume.At(volume.RequesterOf(request), node)->ListXattrs("");
    if (!names.ok()) return Reply(request, names.status());
    for (const std::string& name : *names) list.append(name) += '\0';
  }
  ReplyBytes(request, list, room);
}

void ChangeXattr(fuse_req_t request, fuse_ino_t node, const char* name, Volume::Call call) {
  Volume& volume = Volume::Of(request);
  const absl::Status status = volume.Change(RequesterOfXattr(request, node, name, W_OK),
                                            {.node = node, .maybe_by_descriptor = true}, call);
  volume.nodes().Expire(node);
  volume.Invalidate(node, /*pages=*/false);
  Reply(request, status);
}

void StatFs(fuse_req_t request, fuse_ino_t) {
  const absl::StatusOr<SpaceInfo> space = Volume::Of(request).client().StatFs();
  if (!space.ok()) return Reply(request, space.status());
  constexpr uint64_t kBlock = 4 * kKiB;
  struct statvfs result {};
  result.f_bsize = result.f_frsize = kBlock;
  result.f_blocks = (space->used_bytes + space->free_bytes) / kBlock;
  result.f_bfree = result.f_bavail = result.f_ffree = space->free_bytes / kBlock;
  result.f_files = space->inodes + result.f_ffree;
  result.f_namemax = kMaxNameBytes;
  fuse_reply_statfs(request, &result);
}

}  // namespace

void AddAttributeOperations(fuse_lowlevel_ops& table) {
  table.getattr = GetAttributes;
  table.setattr = SetAttributes;
  table.getxattr = GetXattr;
  table.listxattr = ListXattrs;
  table.setxattr = [](fuse_req_t request, fuse_ino_t node, const char* name, const char* value,
                      size_t size, int flags) {
    ChangeXattr(request, node, name, [&](const Client& client) {
      return client.SetXattr("", name, {value, size}, flags);
    });
  };
  table.removexattr = [](fuse_req_t request, fuse_ino_t node, const char* name) {
    ChangeXattr(request, node, name,
                [&](const Client& client) { return client.RemoveXattr("", name); });
  };
  table.statfs = StatFs;
}

}  // namespace kestrelfs::mount
