#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <filesystem>

#include "absl/functional/function_ref.h"
#include "common/base/local_file.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/rules/acl.h"
#include "frontends/archive/destination.h"

namespace kestrelfs::archive {

namespace {

// Restores onto this machine. It has no state. A file is made under a temporary name, and then
// renamed into place.
class LocalDestination final : public Destination {
 public:
  bool keeps_tags() const override { return false; }

  std::vector<absl::StatusOr<FileInfo>> Look(std::span<const std::string> paths) override {
    std::vector<absl::StatusOr<FileInfo>> infos;
    for (const std::string& path : paths) {
      struct stat info;
      if (lstat(path.c_str(), &info) != 0) {
        infos.emplace_back(SystemError(Quote(path)));
      } else {
        infos.emplace_back(
            FileInfo{.inode = info.st_ino,
                     .mode = info.st_mode,
                     .size = static_cast<uint64_t>(info.st_size),
                     .mtime_ns = info.st_mtim.tv_sec * std::nano::den + info.st_mtim.tv_nsec});
      }
    }
    return infos;
  }

  absl::StatusOr<std::string> Resolve(const std::string& path) override {
    std::error_code error;
    std::filesystem::path real = std::filesystem::absolute(path, error);
    if (!error) real = std::filesystem::weakly_canonical(real, error);
    if (error) return Annotate(Error(error.value()), Cat("cannot restore ", Quote(path)));
    return (real.has_filename() ? real : real.parent_path()).string();
  }

  absl::Status MakeTop(const Item& top) override {
    std::error_code error;
    std::filesystem::create_directories(ParentPath(top.path), error);
    if (error) return Annotate(Error(error.value()), Cat("cannot make ", Quote(top.path)));
    return MakeDirectories({&top, 1});
  }

  absl::Status MakeDirectories(std::span<const Item> directories) override {
    for (const auto& [path, entry, bytes] : directories) {
      KFS_ASSIGN_OR_RETURN(const LocalFile parent, HoldFolder(ParentPath(path)));
      if (mkdir(JoinPath(NameOf(parent), LastName(path)).c_str(), S_IRWXU) == 0) continue;
      if (errno != EEXIST) return Failure(path);
      KFS_ASSIGN_OR_RETURN(const LocalFile folder, HoldFolder(path));
      struct stat info;
      if (fstat(folder.fd(), &info) != 0 ||
          ((info.st_mode & S_IRWXU) != S_IRWXU &&
           chmod(NameOf(folder).c_str(), info.st_mode | S_IRWXU) != 0))
        return Failure(path);
    }
    return absl::OkStatus();
  }

  absl::Status FinishDirectories(std::span<const Item> directories) override {
    for (const Item& directory : directories) {
      KFS_ASSIGN_OR_RETURN(const LocalFile folder, HoldFolder(directory.path));
      KFS_RETURN_IF_ERROR(SetAttributes(folder, directory));
    }
    return absl::OkStatus();
  }

  absl::Status WriteSmall(std::span<const Item* const> files) override {
    for (const Item* file : files)
      KFS_RETURN_IF_ERROR(
          WriteLarge(*file, [&](const Write& write) { return write(0, file->bytes); }));
    return absl::OkStatus();
  }

  absl::Status WriteLarge(const Item& file,
                          const std::function<absl::Status(const Write&)>& fill) override {
    return Publish(file.path, [&](const std::string& temporary) {
      KFS_ASSIGN_OR_RETURN(const LocalFile out,
                           OpenAs(file.path, temporary, O_WRONLY | O_CREAT | O_EXCL));
      KFS_RETURN_IF_ERROR(fill(
          [&](uint64_t offset, std::string_view bytes) { return out.WriteAt(bytes, offset); }));
      return ftruncate(out.fd(), static_cast<off_t>(file.entry.size())) == 0
                 ? SetAttributes(out, file)
                 : Failure(file.path);
    });
  }

  absl::Status MakeSpecial(const Item& node) override {
    return Publish(node.path, [&](const std::string& temporary) {
      const int made =
          S_ISLNK(node.entry.mode())
              ? symlink(node.entry.link_target().c_str(), temporary.c_str())
              : mknod(temporary.c_str(), node.entry.mode() & S_IFMT, node.entry.rdev());
      if (made != 0) return Failure(node.path);
      KFS_ASSIGN_OR_RETURN(const LocalFile held, OpenAs(node.path, temporary, O_PATH));
      return SetAttributes(held, node);
    });
  }

  absl::Status Link(const std::string& original, const std::string& path) override {
    KFS_ASSIGN_OR_RETURN(const LocalFile folder, HoldFolder(ParentPath(original)));
    const std::string held = JoinPath(NameOf(folder), LastName(original));
    return Publish(path, [&](const std::string& temporary) {
      return link(held.c_str(), temporary.c_str()) == 0 ? absl::OkStatus() : Failure(path);
    });
  }

  // Every step is atomic, so movers on one machine can at worst repeat each other.
  absl::StatusOr<bool> TryLease(uint32_t) override { return true; }
  absl::Status EndLease(uint32_t) override { return absl::OkStatus(); }

  absl::Status Sync(const std::string& directory) override {
    KFS_ASSIGN_OR_RETURN(const LocalFile folder,
                         LocalFile::Open(directory, O_RDONLY | O_DIRECTORY));
    return syncfs(folder.fd()) == 0 ? absl::OkStatus() : Failure(directory);
  }

 private:
  static absl::Status Failure(const std::string& path) {
    return SystemError(Cat("cannot restore ", Quote(path)));
  }

  // It leads to the open inode itself, whatever becomes of its names.
  static std::string NameOf(const LocalFile& file) { return Cat("/proc/self/fd/", file.fd()); }

  // Errors name `path`.
  static absl::StatusOr<LocalFile> OpenAs(const std::string& path, const std::string& place,
                                          int flags, int folder = AT_FDCWD) {
    const int fd = openat(folder, place.c_str(), flags | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (fd < 0) return Failure(path);
    absl::StatusOr<LocalFile> file = LocalFile::Duplicate(fd, path);
    close(fd);
    return file;
  }

  // It goes through no symlink.
  static absl::StatusOr<LocalFile> HoldFolder(std::string_view path) {
    if (LastName(path).empty()) return OpenAs("/", "/", O_PATH | O_DIRECTORY);
    KFS_ASSIGN_OR_RETURN(const LocalFile parent, HoldFolder(ParentPath(path)));
    return OpenAs(std::string(path), std::string(LastName(path)), O_PATH | O_DIRECTORY,
                  parent.fd());
  }

  static absl::Status Publish(const std::string& path,
                              absl::FunctionRef<absl::Status(const std::string&)> make) {
    KFS_ASSIGN_OR_RETURN(const LocalFile folder, HoldFolder(ParentPath(path)));
    const std::string temporary = Cat(NameOf(folder), "/.kestrelfs-", RandomId());
    const std::string place = JoinPath(NameOf(folder), LastName(path));
    absl::Status status = make(temporary);
    if (status.ok() && rename(temporary.c_str(), place.c_str()) != 0) status = Failure(path);
    if (!status.ok()) unlink(temporary.c_str());
    return status;
  }

  static absl::Status SetAttributes(const LocalFile& held, const Item& item) {
    const std::string place = NameOf(held);
    const Entry& entry = item.entry;
    const bool as_root = geteuid() == 0;
    if (as_root && chown(place.c_str(), entry.uid(), entry.gid()) != 0) return Failure(item.path);
    for (const std::string_view inherited : {kAccessAclName, kDefaultAclName})
      removexattr(place.c_str(), std::string(inherited).c_str());
    // The access ACL goes last, since it may forbid setting the others.
    for (const bool last : {false, true}) {
      for (const Entry::Xattr& xattr : entry.xattrs()) {
        if (MayRestore(xattr, as_root) && (xattr.name() == kAccessAclName) == last &&
            setxattr(place.c_str(), xattr.name().c_str(), xattr.value().data(),
                     xattr.value().size(), 0) != 0)
          return SystemError(Cat("cannot set ", Quote(xattr.name()), " of ", Quote(item.path)));
      }
    }
    const std::array times = {ToTimespec(Duration(entry.atime_ns())),
                              ToTimespec(Duration(entry.mtime_ns()))};
    const bool set = utimensat(AT_FDCWD, place.c_str(), times.data(), 0) == 0 &&
                     (S_ISLNK(entry.mode()) ||
                      chmod(place.c_str(), RestoredMode(entry, geteuid()) & ALLPERMS) == 0);
    return set ? absl::OkStatus() : Failure(item.path);
  }
};

}  // namespace

std::unique_ptr<Destination> MakeLocalDestination() { return std::make_unique<LocalDestination>(); }

}  // namespace kestrelfs::archive
