// A writable mount's operations on attributes and on files' bytes.
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>

#include <algorithm>
#include <string>
#include <vector>

#include "common/base/status.h"
#include "common/rules/acl.h"
#include "frontends/archive/fuse/writable_volume.h"
#include "frontends/archive/writable/attributes.h"

namespace kestrelfs::archive::live {

namespace {

using Handle = std::shared_ptr<OpenFile>;

Handle* HandleOf(const fuse_file_info* file) {
  return reinterpret_cast<Handle*>(file->fh);  // NOLINT(performance-no-int-to-ptr)
}

absl::StatusOr<Found> AttributesOf(fuse_req_t request, fuse_ino_t node) {
  Volume& volume = Volume::Of(request);
  return volume.system.Get(volume.PlaceOf(node));
}

absl::StatusOr<Found> SetOn(fuse_req_t request, fuse_ino_t node, Request::Set set) {
  Volume& volume = Volume::Of(request);
  return volume.system.Set(volume.PlaceOf(node), std::move(set));
}

void ReplyWithAttributes(fuse_req_t request, const absl::StatusOr<Found>& found) {
  if (!found.ok()) return mount::Reply(request, found.status());
  const struct stat info = mount::StatOf(InfoOf(*found));
  fuse_reply_attr(request, &info, Volume::Of(request).options.attr_timeout);
}

int64_t NanosOf(const timespec& time) {
  constexpr int64_t kBillion = 1'000'000'000;
  return std::clamp<int64_t>(time.tv_sec, INT64_MIN / kBillion, INT64_MAX / kBillion - 1) *
             kBillion +
         time.tv_nsec;
}

void ChangeAttributes(fuse_req_t request, fuse_ino_t node, struct stat* wanted, int which,
                      fuse_file_info*) {
  auto has = [&](int flag) { return (which & flag) != 0; };
  const int64_t now = WallNanos();
  Request::Set set;
  if (has(FUSE_SET_ATTR_MODE)) set.set_mode(wanted->st_mode);
  if (has(FUSE_SET_ATTR_UID)) set.set_uid(wanted->st_uid);
  if (has(FUSE_SET_ATTR_GID)) set.set_gid(wanted->st_gid);
  if (has(FUSE_SET_ATTR_SIZE)) set.set_size(wanted->st_size);
  if (has(FUSE_SET_ATTR_ATIME))
    set.set_atime_ns(has(FUSE_SET_ATTR_ATIME_NOW) ? now : NanosOf(wanted->st_atim));
  if (has(FUSE_SET_ATTR_MTIME))
    set.set_mtime_ns(has(FUSE_SET_ATTR_MTIME_NOW) ? now : NanosOf(wanted->st_mtim));
  ReplyWithAttributes(request, SetOn(request, node, std::move(set)));
}

void ReplyWithBytes(fuse_req_t request, std::string_view bytes, size_t room) {
  if (room == 0) {
    fuse_reply_xattr(request, bytes.size());
  } else if (bytes.size() > room) {
    fuse_reply_err(request, ERANGE);
  } else {
    fuse_reply_buf(request, bytes.data(), bytes.size());
  }
}

void ReadXattr(fuse_req_t request, fuse_ino_t node, const char* name, size_t room) {
  // The kernel asks for security.capability before each write.
  if (!CheckXattrName(name).ok()) return void(fuse_reply_err(request, ENODATA));
  const absl::StatusOr<Found> found = AttributesOf(request, node);
  if (!found.ok()) return mount::Reply(request, found.status());
  const std::string* const value = FindXattr(found->entry(), name);
  value == nullptr ? void(fuse_reply_err(request, ENODATA)) : ReplyWithBytes(request, *value, room);
}

void NameXattrs(fuse_req_t request, fuse_ino_t node, size_t room) {
  const absl::StatusOr<Found> found = AttributesOf(request, node);
  if (!found.ok()) return mount::Reply(request, found.status());
  std::string names;
  for (const Entry::Xattr& xattr : found->entry().xattrs()) {
    if (fuse_req_ctx(request)->uid == 0 || !xattr.name().starts_with("trusted."))
      names += xattr.name() + '\0';
  }
  ReplyWithBytes(request, names, room);
}

// The kernel leaves it to the mount to take the bit from a file whose new ACL a stranger to its
// group has set.
bool LosesSetgid(fuse_req_t request, const Entry& inode) {
  const fuse_ctx& caller = *fuse_req_ctx(request);
  if ((inode.mode() & S_ISGID) == 0 || caller.uid == 0 || caller.gid == inode.gid()) return false;
  std::vector<gid_t> groups(std::max(fuse_req_getgroups(request, 0, nullptr), 0), caller.gid);
  fuse_req_getgroups(request, static_cast<int>(groups.size()), groups.data());
  return std::ranges::count(groups, inode.gid()) == 0;
}

void WriteXattr(fuse_req_t request, fuse_ino_t node, const char* name, const char* value,
                size_t size, int flags) {
  Request::Set set;
  set.mutable_xattr()->set_name(name);
  set.mutable_xattr()->set_value(std::string(value, value + size));
  set.mutable_xattr()->set_must_exist((flags & XATTR_REPLACE) != 0);
  set.mutable_xattr()->set_must_be_new((flags & XATTR_CREATE) != 0);
  if (name == kAccessAclName) {
    const absl::StatusOr<Found> found = AttributesOf(request, node);
    if (!found.ok()) return mount::Reply(request, found.status());
    set.set_drop_setgid(LosesSetgid(request, found->entry()));
  }
  mount::Reply(request, SetOn(request, node, std::move(set)).status());
}

bool IsForWriting(const fuse_file_info& file) { return (file.flags & O_ACCMODE) != O_RDONLY; }

// Gives the file's version.
absl::StatusOr<uint64_t> OpenHandle(Volume& volume, Place place, fuse_file_info& file) {
  Handle handle = volume.system.FileAt(place);
  KFS_ASSIGN_OR_RETURN(const uint64_t version, handle->Open(IsForWriting(file)));
  file.fh = reinterpret_cast<uint64_t>(new Handle(std::move(handle)));
  file.noflush = IsForWriting(file) ? 0 : 1;
  return version;
}

absl::Status CloseHandle(const fuse_file_info* file) {
  const std::unique_ptr<Handle> handle(HandleOf(file));
  return (*handle)->Close(IsForWriting(*file));
}

void OpenNode(fuse_req_t request, fuse_ino_t node, fuse_file_info* file) {
  Volume& volume = Volume::Of(request);
  const absl::StatusOr<uint64_t> version = OpenHandle(volume, volume.PlaceOf(node), *file);
  if (!version.ok()) return mount::Reply(request, version.status());
  file->keep_cache = volume.IsCached(node, *version) ? 1 : 0;
  // Its size may be another too. Without an offset, this takes no lock that a request could hold.
  if (file->keep_cache == 0) fuse_lowlevel_notify_inval_inode(volume.session, node, -1, 0);
  if (fuse_reply_open(request, file) != 0) CloseHandle(file).IgnoreError();
}

void CreateNode(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
                fuse_file_info* file) {
  Volume& volume = Volume::Of(request);
  Entry wanted;
  wanted.set_mode(mode);
  const absl::StatusOr<Found> made = MakeFor(request, parent, name, std::move(wanted));
  // Another writer has come first. The kernel then looks again, and checks that file's permissions.
  if (ErrorNumber(made.status()) == EEXIST && (file->flags & O_EXCL) == 0)
    return mount::Reply(request, Error(ESTALE));
  const absl::Status opened =
      made.ok() ? OpenHandle(volume, PlaceOf(*made), *file).status() : made.status();
  if (!opened.ok()) return mount::Reply(request, opened);
  const fuse_entry_param entry = volume.Remember(*made);
  if (fuse_reply_create(request, &entry, file) == 0) return;
  CloseHandle(file).IgnoreError();
  volume.Forget(entry.ino, 1);
}

void ReadBytes(fuse_req_t request, fuse_ino_t, size_t size, off_t offset, fuse_file_info* file) {
  const auto buffer = std::make_unique_for_overwrite<char[]>(size);
  const absl::StatusOr<size_t> count = (*HandleOf(file))->Read(offset, {buffer.get(), size});
  count.ok() ? void(fuse_reply_buf(request, buffer.get(), *count))
             : mount::Reply(request, count.status());
}

void WriteBytes(fuse_req_t request, fuse_ino_t, const char* bytes, size_t size, off_t offset,
                fuse_file_info* file) {
  // The kernel's idea of the end may be another writer's past.
  const bool appends = (file->flags & O_APPEND) != 0 && file->writepage == 0;
  const absl::StatusOr<uint64_t> end =
      (*HandleOf(file))
          ->Write(appends ? std::nullopt : std::optional<uint64_t>(offset), {bytes, size});
  end.ok() ? void(fuse_reply_write(request, size)) : mount::Reply(request, end.status());
}

}  // namespace

void AddFileOperations(fuse_lowlevel_ops& table) {
  table.getattr = [](fuse_req_t request, fuse_ino_t node, fuse_file_info*) {
    ReplyWithAttributes(request, AttributesOf(request, node));
  };
  table.setattr = ChangeAttributes;
  table.readlink = [](fuse_req_t request, fuse_ino_t node) {
    const absl::StatusOr<Found> found = AttributesOf(request, node);
    found.ok() ? void(fuse_reply_readlink(request, found->entry().link_target().c_str()))
               : mount::Reply(request, found.status());
  };
  table.getxattr = ReadXattr;
  table.listxattr = NameXattrs;
  table.setxattr = WriteXattr;
  table.removexattr = [](fuse_req_t request, fuse_ino_t node, const char* name) {
    Request::Set set;
    set.mutable_xattr()->set_name(name);
    set.mutable_xattr()->set_remove(true);
    mount::Reply(request, SetOn(request, node, std::move(set)).status());
  };
  table.open = OpenNode;
  table.create = CreateNode;
  table.read = ReadBytes;
  table.write = WriteBytes;
  table.flush = [](fuse_req_t request, fuse_ino_t, fuse_file_info* file) {
    absl::Status status = (*HandleOf(file))->Flush();
    status.Update((*HandleOf(file))->dropped());
    mount::Reply(request, status);
  };
  table.release = [](fuse_req_t request, fuse_ino_t, fuse_file_info* file) {
    mount::Reply(request, CloseHandle(file));
  };
  table.fsync = [](fuse_req_t request, fuse_ino_t, int, fuse_file_info* file) {
    mount::Reply(request, Volume::Of(request).system.Sync((*HandleOf(file))->place()));
  };
  table.statfs = [](fuse_req_t request, fuse_ino_t) {
    // A bucket has no size, and programs look for room before they write.
    constexpr uint64_t kRoom = uint64_t{1} << 38;
    const struct statvfs space {
      .f_bsize = 4096, .f_frsize = 4096, .f_blocks = kRoom, .f_bfree = kRoom, .f_bavail = kRoom,
      .f_files = kRoom, .f_ffree = kRoom, .f_favail = kRoom, .f_namemax = kMaxNameBytes
    };
    fuse_reply_statfs(request, &space);
  };
}

}  // namespace kestrelfs::archive::live
