#include <array>
#include <filesystem>
#include <vector>

#include "common/path.h"
#include "libfs/transfer/pending_name.h"
#include "libfs/transfer/sink.h"

namespace kestrelfs::transfer {

namespace {

absl::Status SetTime(const std::string& path, int64_t mtime_ns) {
  const std::array times = {timespec{.tv_nsec = UTIME_OMIT}, ToTimespec(Duration(mtime_ns))};
  if (utimensat(AT_FDCWD, path.c_str(), times.data(), AT_SYMLINK_NOFOLLOW) == 0)
    return absl::OkStatus();
  return SystemError(Cat("cannot set the time of ", Quote(path)));
}

absl::Status SetMode(const std::string& path, uint32_t mode) {
  if (chmod(path.c_str(), mode) == 0) return absl::OkStatus();
  return SystemError(Cat("cannot set the mode of ", Quote(path)));
}

// It replaces what is in the way, except a directory, and never writes through a symlink.
class FolderSink final : public Sink {
 public:
  FolderSink(std::string folder, LocalFile top)
      : folder_(std::move(folder)), top_(std::move(top)) {}

  absl::Status Add(const Entry& entry) override {
    KFS_RETURN_IF_ERROR(LeaveFor(entry.name));
    const std::string path = JoinPath(folder_, entry.name);
    if (S_ISDIR(entry.mode)) {
      entered_.push_back(entry);
      return MakeDirectory(path);
    }
    PendingName name(path);
    if (symlink(entry.link.c_str(), name.temporary().c_str()) != 0)
      return SystemError(Cat("cannot write ", Quote(path)));
    KFS_RETURN_IF_ERROR(SetTime(name.temporary(), entry.mtime_ns));
    return name.Publish();
  }

  absl::Status AddFile(const Entry& entry,
                       const std::function<absl::Status(const Write&)>& fill) override {
    KFS_RETURN_IF_ERROR(LeaveFor(entry.name));
    PendingName name(JoinPath(folder_, entry.name));
    KFS_ASSIGN_OR_RETURN(const LocalFile file, name.Create(S_IRUSR | S_IWUSR));
    KFS_RETURN_IF_ERROR(fill([&](std::string_view bytes) { return file.Write(bytes); }));
    KFS_RETURN_IF_ERROR(SetMode(name.temporary(), KeptPermissions(entry)));
    KFS_RETURN_IF_ERROR(SetTime(name.temporary(), entry.mtime_ns));
    return name.Publish();
  }

  absl::Status Finish() override {
    KFS_RETURN_IF_ERROR(LeaveFor(""));
    return syncfs(top_.fd()) == 0 ? absl::OkStatus()
                                  : SystemError(Cat("cannot sync ", Quote(folder_)));
  }

 private:
  static absl::Status MakeDirectory(const std::string& path) {
    if (mkdir(path.c_str(), S_IRWXU) == 0) return absl::OkStatus();
    struct stat info;
    if (errno != EEXIST || lstat(path.c_str(), &info) != 0)
      return SystemError(Cat("cannot make ", Quote(path)));
    if (!S_ISDIR(info.st_mode))
      return Error(EEXIST, Cat(Quote(path), " exists, and is not a folder"));
    return SetMode(path, info.st_mode | S_IRWXU);
  }

  // Completes the directories that `name` is not in.
  absl::Status LeaveFor(const std::string& name) {
    for (; !entered_.empty() && !name.starts_with(entered_.back().name + '/');
         entered_.pop_back()) {
      const std::string path = JoinPath(folder_, entered_.back().name);
      KFS_RETURN_IF_ERROR(SetTime(path, entered_.back().mtime_ns));
      KFS_RETURN_IF_ERROR(SetMode(path, KeptPermissions(entered_.back())));
    }
    return absl::OkStatus();
  }

  const std::string folder_;
  const LocalFile top_;
  std::vector<Entry> entered_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Sink>> MakeFolderSink(const std::string& folder) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  if (error) return Annotate(Error(error.value()), Cat("cannot make the folder ", Quote(folder)));
  KFS_ASSIGN_OR_RETURN(LocalFile top, LocalFile::Open(folder, O_RDONLY | O_DIRECTORY));
  return std::make_unique<FolderSink>(folder, std::move(top));
}

}  // namespace kestrelfs::transfer
