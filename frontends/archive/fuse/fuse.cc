#include "frontends/archive/fuse/fuse.h"

#define FUSE_USE_VERSION 312

#include <fuse3/fuse.h>
#include <unistd.h>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_join.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"

namespace kestrelfs::archive {

namespace {

constexpr double kCacheSeconds = 60;

// What libfuse's threads share. ServeMount keeps it for as long as they run.
struct MountState {
  Archive& archive;
  const std::string top;
};

MountState& ThisMount() { return *static_cast<MountState*>(fuse_get_context()->private_data); }

absl::StatusOr<Archive::Found> FindPath(const char* path) {
  return ThisMount().archive.Find(ThisMount().top + path, /*follow_symlinks=*/false);
}

int Outcome(const absl::Status& status) {
  const int error = ErrorNumber(status);
  if (error == 0 || error == ENOENT || error == ENOTDIR || error == ENAMETOOLONG) return -error;
  fuse_log(FUSE_LOG_ERR, "%s\n", std::string(status.message()).c_str());
  return -EIO;
}

struct stat StatOfEntry(const std::string& path, const Entry& entry) {
  struct stat info {};
  info.st_ino = IdentityOf(path, entry) >> 1;
  info.st_mode = entry.mode();
  info.st_nlink = std::max(entry.links(), 1U);
  info.st_uid = entry.uid();
  info.st_gid = entry.gid();
  info.st_rdev = entry.rdev();
  info.st_size = static_cast<off_t>(entry.size());
  info.st_blksize = kArchivePieceBytes;
  for (const Piece& piece : entry.pieces())
    info.st_blocks += static_cast<blkcnt_t>((SizeOf(piece) + 511) / 512);
  info.st_atim = ToTimespec(Duration(entry.atime_ns()));
  info.st_mtim = ToTimespec(Duration(entry.mtime_ns()));
  info.st_ctim = ToTimespec(Duration(entry.ctime_ns()));
  return info;
}

int GetAttributes(const char* path, struct stat* info, fuse_file_info*) {
  const absl::StatusOr<Archive::Found> found = FindPath(path);
  if (found.ok()) *info = StatOfEntry(found->path, found->entry);
  return Outcome(found.status());
}

int ReadLink(const char* path, char* target, size_t size) {
  const absl::StatusOr<Archive::Found> found = FindPath(path);
  if (found.ok()) target[found->entry.link_target().copy(target, size - 1)] = '\0';
  return Outcome(found.status());
}

int ReadDirectory(const char* path, void* buffer, fuse_fill_dir_t fill, off_t, fuse_file_info*,
                  fuse_readdir_flags) {
  const absl::StatusOr<Archive::Found> found = FindPath(path);
  const absl::StatusOr<Archive::TablePtr> table =
      found.ok() ? ThisMount().archive.List(found->path) : found.status();
  if (!table.ok()) return Outcome(table.status());
  const struct stat own = StatOfEntry(found->path, found->entry);
  for (const char* name : {".", ".."}) fill(buffer, name, &own, 0, {});
  for (const Entry& entry : (*table)->entries()) {
    const struct stat info = StatOfEntry(JoinPath(found->path, entry.name()), entry);
    if (!entry.name().empty() && fill(buffer, entry.name().c_str(), &info, 0, {}) != 0)
      return -ENOMEM;
  }
  return 0;
}

int OpenFile(const char* path, fuse_file_info* file) {
  absl::StatusOr<Archive::Found> found = FindPath(path);
  if (found.ok()) file->fh = reinterpret_cast<uint64_t>(new Entry(std::move(found->entry)));
  return Outcome(found.status());
}

Entry* EntryOf(const fuse_file_info* file) {
  return reinterpret_cast<Entry*>(file->fh);  // NOLINT(performance-no-int-to-ptr)
}

int ReadFile(const char*, char* buffer, size_t size, off_t offset, fuse_file_info* file) {
  const absl::StatusOr<size_t> count =
      ThisMount().archive.Read(*EntryOf(file), offset, {buffer, size});
  return count.ok() ? static_cast<int>(*count) : Outcome(count.status());
}

int Release(const char*, fuse_file_info* file) {
  delete EntryOf(file);
  return 0;
}

int HandOver(std::string_view bytes, char* buffer, size_t size) {
  if (size != 0 && bytes.copy(buffer, size) < bytes.size()) return -ERANGE;
  return static_cast<int>(bytes.size());
}

int GetXattr(const char* path, const char* name, char* buffer, size_t size) {
  const absl::StatusOr<Archive::Found> found = FindPath(path);
  if (!found.ok()) return Outcome(found.status());
  for (const Entry::Xattr& xattr : found->entry.xattrs()) {
    if (xattr.name() == name) return HandOver(xattr.value(), buffer, size);
  }
  return -ENODATA;
}

int ListXattrs(const char* path, char* buffer, size_t size) {
  const absl::StatusOr<Archive::Found> found = FindPath(path);
  if (!found.ok()) return Outcome(found.status());
  std::string names;
  for (const Entry::Xattr& xattr : found->entry.xattrs()) {
    if (fuse_get_context()->uid == 0 || !xattr.name().starts_with("trusted."))
      names += xattr.name() + '\0';
  }
  return HandOver(names, buffer, size);
}

void* Initialize(fuse_conn_info* connection, fuse_config* config) {
  connection->want |= connection->capable & FUSE_CAP_POSIX_ACL;
  // Reads then come in order, which is how the window knows to grow.
  connection->want &= ~FUSE_CAP_ASYNC_READ;
  config->use_ino = 1;
  config->attr_timeout = config->entry_timeout = kCacheSeconds;
  return &ThisMount();
}

}  // namespace

absl::Status ServeMount(const std::string& url, const std::string& mountpoint,
                        std::vector<std::string> flags, const std::function<void()>& on_ready) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Archive> archive, Archive::Open(url));
  const absl::StatusOr<Archive::Found> top =
      archive->Find(archive->inner_path() + '/', /*follow_symlinks=*/true);
  KFS_RETURN_IF_ERROR(Annotate(top.status(), Quote(url)));
  MountState state{*archive, top->path};
  const fuse_operations table{.getattr = GetAttributes,
                              .readlink = ReadLink,
                              .open = OpenFile,
                              .read = ReadFile,
                              .release = Release,
                              .getxattr = GetXattr,
                              .listxattr = ListXattrs,
                              .readdir = ReadDirectory,
                              .init = Initialize};

  flags.insert(flags.end(),
               {"ro", "default_permissions", "subtype=kestrelfs", "fsname=kestrelfs-archive"});
  if (geteuid() == 0) flags.emplace_back("allow_other");
  std::string joined = Cat("-o", absl::StrJoin(flags, ","));
  std::string program = "kestrelfs";
  std::array words = {program.data(), joined.data()};
  fuse_args arguments = FUSE_ARGS_INIT(static_cast<int>(words.size()), words.data());
  const std::unique_ptr<fuse, void (*)(fuse*)> system(
      fuse_new(&arguments, &table, sizeof table, &state), fuse_destroy);
  fuse_opt_free_args(&arguments);
  if (system == nullptr) return Error(EINVAL, "FUSE refuses these mount options");
  if (fuse_mount(system.get(), mountpoint.c_str()) != 0)
    return Error(EIO, Cat("cannot mount on ", Quote(mountpoint)));
  const absl::Cleanup unmount = [&] { fuse_unmount(system.get()); };
  if (fuse_set_signal_handlers(fuse_get_session(system.get())) != 0)
    return SystemError("cannot handle signals");
  on_ready();
  const int outcome = fuse_loop_mt(system.get(), nullptr);
  fuse_remove_signal_handlers(fuse_get_session(system.get()));
  return outcome < 0 ? Annotate(Error(-outcome), "the mount has failed") : absl::OkStatus();
}

}  // namespace kestrelfs::archive
