// A writable mount's operations on names and directories.
#include <sys/stat.h>

#include <cstdio>
#include <string>
#include <vector>

#include "common/base/status.h"
#include "frontends/archive/fuse/writable_volume.h"

namespace kestrelfs::archive::live {

namespace {

// Where a reader of a directory stands. An entry's offset is its place in the listing, from 1.
struct Cursor {
  // The names of the last answer, of which the kernel may have used only some, and the one before.
  std::vector<std::string> names = {""};
  off_t first = 2;  // The offset of names[0]. The two dots come before all.
};

Cursor* CursorOf(const fuse_file_info* file) {
  return reinterpret_cast<Cursor*>(file->fh);  // NOLINT(performance-no-int-to-ptr)
}

// Leaves only the name at that offset, or the last if there are fewer.
absl::Status SeekTo(FileSystem& system, uint64_t directory, off_t offset, Cursor& cursor) {
  if (offset < cursor.first) cursor = {};
  const off_t known = std::clamp<off_t>(offset - cursor.first, 0, std::ssize(cursor.names) - 1);
  cursor = {{cursor.names[known]}, cursor.first + known};
  while (cursor.first < offset) {
    KFS_ASSIGN_OR_RETURN(const Reply page,
                         system.List(directory, cursor.names[0],
                                     std::min<off_t>(offset - cursor.first, kBatchWindow)));
    if (page.listed().empty()) break;
    cursor = {{page.listed().rbegin()->name()}, cursor.first + page.listed_size()};
  }
  return absl::OkStatus();
}

void ReadEntries(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
                 fuse_file_info* file) {
  constexpr size_t kLeastEntryBytes = 160;
  Volume& volume = Volume::Of(request);
  Cursor& cursor = *CursorOf(file);
  const uint64_t directory = volume.InodeOf(node);
  const absl::Status moved = SeekTo(volume.system, directory, offset, cursor);
  const absl::StatusOr<Reply> page =
      moved.ok() ? volume.system.List(directory, cursor.names[0], size / kLeastEntryBytes + 1)
                 : moved;
  if (!page.ok())
    return mount::Reply(request,
                        ErrorNumber(page.status()) == ESTALE ? Error(ENOENT) : page.status());

  std::string buffer(size, '\0');
  size_t used = 0;
  std::vector<fuse_ino_t> counted;
  auto add = [&](const char* name, uint64_t inode, uint32_t type, const Found* found) {
    if (fuse_add_direntry_plus(request, nullptr, 0, name, nullptr, 0) > size - used) return false;
    fuse_entry_param entry{};
    if (found != nullptr && found->has_entry())
      counted.push_back((entry = volume.Remember(*found)).ino);
    entry.attr.st_ino = inode;
    entry.attr.st_mode |= type;
    used +=
        fuse_add_direntry_plus(request, buffer.data() + used, size - used, name, &entry, ++offset);
    return true;
  };
  if (offset == 0) add(".", directory, S_IFDIR, nullptr);
  if (offset == 1) add("..", node == FUSE_ROOT_ID ? directory : page->parent(), S_IFDIR, nullptr);
  for (const Found& found : page->listed()) {
    if (!add(found.name().c_str(), found.inode(), found.type(), &found)) break;
    cursor.names.push_back(found.name());
  }
  if (fuse_reply_buf(request, buffer.data(), used) == 0) return;
  for (const fuse_ino_t one : counted) volume.Forget(one, 1);
}

void FindEntryNamed(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Volume& volume = Volume::Of(request);
  const absl::StatusOr<Found> found = volume.system.Lookup(volume.InodeOf(parent), name);
  if (ErrorNumber(found.status()) != ENOENT) return ReplyWithEntry(request, found);
  const fuse_entry_param absent{.entry_timeout = volume.options.negative_timeout};
  fuse_reply_entry(request, &absent);
}

void MakeEntry(fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode, dev_t device,
               const char* target = "") {
  Entry entry;
  entry.set_mode(mode);
  entry.set_rdev(device);
  entry.set_link_target(target);
  ReplyWithEntry(request, MakeFor(request, parent, name, std::move(entry)));
}

template <bool kIsDirectory>
void RemoveEntry(fuse_req_t request, fuse_ino_t parent, const char* name) {
  Volume& volume = Volume::Of(request);
  mount::Reply(request, volume.system.Remove(volume.InodeOf(parent), name, kIsDirectory));
}

void RenameEntry(fuse_req_t request, fuse_ino_t from, const char* from_name, fuse_ino_t to,
                 const char* name, unsigned flags) {
  if ((flags & ~RENAME_NOREPLACE) != 0) return mount::Reply(request, Error(EINVAL));
  Volume& volume = Volume::Of(request);
  Request::Rename rename;
  rename.set_from_directory(volume.InodeOf(from));
  rename.set_from_name(from_name);
  rename.set_name(name);
  rename.set_no_replace(flags != 0);
  const absl::StatusOr<Place> place = volume.system.Rename(volume.InodeOf(to), std::move(rename));
  if (place.ok()) volume.Move(*place);
  mount::Reply(request, place.status());
}

}  // namespace

void AddNameOperations(fuse_lowlevel_ops& table) {
  table.lookup = FindEntryNamed;
  table.forget = [](fuse_req_t request, fuse_ino_t node, uint64_t lookups) {
    Volume::Of(request).Forget(node, lookups);
    fuse_reply_none(request);
  };
  table.mknod = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode,
                   dev_t device) { MakeEntry(request, parent, name, mode, device); };
  table.mkdir = [](fuse_req_t request, fuse_ino_t parent, const char* name, mode_t mode) {
    MakeEntry(request, parent, name, S_IFDIR | mode, 0);
  };
  table.symlink = [](fuse_req_t request, const char* target, fuse_ino_t parent, const char* name) {
    MakeEntry(request, parent, name, S_IFLNK | ACCESSPERMS, 0, target);
  };
  table.link = [](fuse_req_t request, fuse_ino_t node, fuse_ino_t parent, const char* name) {
    Volume& volume = Volume::Of(request);
    ReplyWithEntry(request, volume.system.Link(volume.PlaceOf(node), volume.InodeOf(parent), name));
  };
  table.unlink = RemoveEntry<false>;
  table.rmdir = RemoveEntry<true>;
  table.rename = RenameEntry;
  table.opendir = [](fuse_req_t request, fuse_ino_t, fuse_file_info* file) {
    file->fh = reinterpret_cast<uint64_t>(new Cursor);
    if (fuse_reply_open(request, file) != 0) delete CursorOf(file);
  };
  table.readdirplus = ReadEntries;
  table.releasedir = [](fuse_req_t request, fuse_ino_t, fuse_file_info* file) {
    delete CursorOf(file);
    fuse_reply_err(request, 0);
  };
  table.fsyncdir = [](fuse_req_t request, fuse_ino_t node, int, fuse_file_info*) {
    // Linux passes no syncfs to a mount like this one, so its top stands for all of it.
    Volume& volume = Volume::Of(request);
    absl::Status status = node == FUSE_ROOT_ID ? volume.system.SyncAll() : absl::OkStatus();
    status.Update(volume.system.Sync(volume.PlaceOf(node)));
    mount::Reply(request, status);
  };
}

}  // namespace kestrelfs::archive::live
