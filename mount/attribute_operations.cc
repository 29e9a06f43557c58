#include <sys/statvfs.h>

#include "common/limits.h"
#include "kestrelfs/error.h"
#include "mount/operations.h"
#include "mount/shortcut.h"
#include "mount/volume.h"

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

absl::StatusOr<FileInfo> Change(fuse_req_t request, fuse_ino_t node, AttributeChange change,
                                const fuse_file_info* opened) {
  Volume& volume = Volume::Of(request);
  const bool truncates = change.size.has_value();
  if (truncates && opened == nullptr && volume.options().entry_timeout > 0) {
    KFS_ASSIGN_OR_RETURN(const FileInfo found, volume.Fetch(node));
    KFS_RETURN_IF_ERROR(volume.CheckName(request, found));
  }
  if (truncates && opened != nullptr && OpenedFile::Of(opened).writable) {
    KFS_RETURN_IF_ERROR(OpenedFile::Of(opened).file->Truncate(*change.size));
    change.size.reset();
    if (!change.mode) return volume.Fetch(node);
  }
  absl::StatusOr<FileInfo> info = volume.At(request, node)->SetAndStat("", change);
  if (ErrnoOf(info.status()) != EPERM || !OnlyDropsSetId(volume, node, change, truncates))
    return info;
  if (change.size) KFS_RETURN_IF_ERROR(volume.At(request, node)->Truncate("", *change.size));
  return volume.AtAsRoot(node)->SetAndStat("", {.mode = change.mode});
}

void SetAttributes(fuse_req_t request, fuse_ino_t node, struct stat* wanted, int which,
                   fuse_file_info* opened) {
  Volume& volume = Volume::Of(request);
  const Instant start = Now();
  const absl::StatusOr<FileInfo> info = Change(request, node, ChangeOf(*wanted, which), opened);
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

void GetXattr(fuse_req_t request, fuse_ino_t node, const char* name, size_t room) {
  if (std::string_view(name).starts_with("security.")) return Reply(request, Error(EOPNOTSUPP));
  Volume& volume = Volume::Of(request);
  if (HasNoXattrs(volume, node)) return Reply(request, Error(ENODATA));
  ReplyBytes(request, volume.At(request, node)->GetXattr("", name), room);
}

void ListXattrs(fuse_req_t request, fuse_ino_t node, size_t room) {
  Volume& volume = Volume::Of(request);
  std::string list;
  if (!HasNoXattrs(volume, node)) {
    const auto names = volume.At(request, node)->ListXattrs("");
    if (!names.ok()) return Reply(request, names.status());
    for (const std::string& name : *names) list.append(name) += '\0';
  }
  ReplyBytes(request, list, room);
}

void ReplyToXattrChange(fuse_req_t request, fuse_ino_t node, const absl::Status& status) {
  Volume::Of(request).nodes().Expire(node);
  Volume::Of(request).Invalidate(node, /*pages=*/false);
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
    const std::unique_ptr<Client> client = Volume::Of(request).At(request, node);
    ReplyToXattrChange(request, node, client->SetXattr("", name, {value, size}, flags));
  };
  table.removexattr = [](fuse_req_t request, fuse_ino_t node, const char* name) {
    ReplyToXattrChange(request, node, Volume::Of(request).At(request, node)->RemoveXattr("", name));
  };
  table.statfs = StatFs;
}

}  // namespace kestrelfs::mount
