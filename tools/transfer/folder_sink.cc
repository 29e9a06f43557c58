#include <array>
#include <filesystem>
#include <vector>

#include "common/base/path.h"
#include "tools/transfer/pending_name.h"
#include "tools/transfer/short_path.h"
#include "tools/transfer/sink.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs::transfer {

namespace {

// A file system that lacks a feature would otherwise get a line for every file.
constexpr uint64_t kMaxLossWarnings = 10;

// Writes into a local folder. It replaces what is in the way, except a directory, and never writes
// through a symlink.
class FolderSink final : public Sink {
 public:
  FolderSink(std::string folder, LocalFile top, Keep keep, Warn warn)
      : folder_(std::move(folder)), top_(std::move(top)), keep_(keep), warn_(std::move(warn)) {}

  absl::Status Add(const Entry& entry) override {
    KFS_RETURN_IF_ERROR(LeaveFor(entry.name));
    KFS_ASSIGN_OR_RETURN(const ShortPath path, PathTo(entry.name));
    if (S_ISDIR(entry.mode)) return MakeDirectory(path.text(), entry);
    return entry.is_hard_link() ? MakeHardLink(path.text(), entry)
                                : MakeSymlink(path.text(), entry);
  }

  absl::Status AddFile(const Entry& entry, const Fill& fill) override {
    KFS_RETURN_IF_ERROR(LeaveFor(entry.name));
    KFS_ASSIGN_OR_RETURN(const ShortPath path, PathTo(entry.name));
    PendingName name(path.text());
    KFS_ASSIGN_OR_RETURN(
        const LocalFile file,
        name.Create(keep_ == Keep::kAll ? S_IRUSR | S_IWUSR : ModeOfCopy(path.text(), entry)));
    KFS_RETURN_IF_ERROR(fill([&](std::string_view bytes) { return file.Write(bytes); }));
    KFS_RETURN_IF_ERROR(SetAttributes(name.temporary(), WithoutInheritance(entry)));
    return name.Publish();
  }

  absl::Status Finish() override {
    KFS_RETURN_IF_ERROR(LeaveFor(""));
    for (const Entry& directory : shut_) KFS_RETURN_IF_ERROR(Complete(directory));
    if (losses_ > kMaxLossWarnings && warn_)
      warn_(Cat("and the like for ", losses_ - kMaxLossWarnings, " more files"));
    return syncfs(top_.fd()) == 0 ? absl::OkStatus()
                                  : SystemError(Cat("cannot sync ", Quote(folder_)));
  }

 private:
  absl::StatusOr<ShortPath> PathTo(const std::string& name) const {
    return ShortPath::Of(JoinPath(folder_, name));
  }

  std::string Shown(const Entry& entry) const { return Quote(JoinPath(folder_, entry.name)); }

  // For a system call that has just set errno.
  absl::Status Cannot(std::string_view verb, const Entry& entry) const {
    const absl::Status cause = Error(errno);
    return Annotate(cause, Cat("cannot ", verb, " ", Shown(entry)));
  }

  void NoteLoss(const std::string& line) {
    if (++losses_ <= kMaxLossWarnings && warn_) warn_(line);
  }

  Entry WithoutInheritance(Entry entry) const {
    if (!entered_.empty() && HasDefaultAcl(entered_.back())) RuleOutInheritedAcls(entry);
    return entry;
  }

  static mode_t ModeOfCopy(const std::string& path, const Entry& entry) {
    struct stat old;
    const bool replaces = lstat(path.c_str(), &old) == 0 && S_ISREG(old.st_mode);
    return (replaces ? old.st_mode : entry.mode) & ACCESSPERMS;
  }

  absl::Status SetAttributes(const std::string& path, const Entry& entry) {
    if (keep_ != Keep::kAll) return absl::OkStatus();
    if (const absl::Status set = WriteLocalXattrs(path, entry.xattrs); !set.ok())
      NoteLoss(Cat(Shown(entry), " cannot take ", set.message(), "; a tar would keep it"));
    const std::array times = {timespec{.tv_nsec = UTIME_OMIT},
                              ToTimespec(Duration(entry.mtime_ns))};
    if (utimensat(AT_FDCWD, path.c_str(), times.data(), AT_SYMLINK_NOFOLLOW) != 0)
      return Cannot("set the time of", entry);
    if (!S_ISLNK(entry.mode) && chmod(path.c_str(), KeptPermissions(entry)) != 0)
      return Cannot("set the mode of", entry);
    return absl::OkStatus();
  }

  absl::Status MakeDirectory(const std::string& path, const Entry& entry) {
    const bool keeps_all = keep_ == Keep::kAll;
    if (keeps_all) entered_.push_back(WithoutInheritance(entry));
    if (mkdir(path.c_str(), S_IRWXU | (keeps_all ? 0 : entry.mode & ALLPERMS)) == 0)
      return absl::OkStatus();
    struct stat info;
    if (errno != EEXIST || lstat(path.c_str(), &info) != 0) return Cannot("make", entry);
    if (!S_ISDIR(info.st_mode))
      return Error(EEXIST, Cat(Shown(entry), " exists, and is not a folder"));
    if (keeps_all && chmod(path.c_str(), info.st_mode | S_IRWXU) != 0)
      return Cannot("set the mode of", entry);
    return absl::OkStatus();
  }

  absl::Status MakeSymlink(const std::string& path, const Entry& entry) {
    PendingName name(path);
    if (symlink(entry.link.c_str(), name.temporary().c_str()) != 0) return Cannot("write", entry);
    KFS_RETURN_IF_ERROR(SetAttributes(name.temporary(), entry));
    return name.Publish();
  }

  absl::Status MakeHardLink(const std::string& path, const Entry& entry) {
    KFS_ASSIGN_OR_RETURN(const ShortPath original, PathTo(entry.original));
    PendingName name(path);
    if (link(original.text().c_str(), name.temporary().c_str()) == 0) return name.Publish();
    const int error = errno;
    if (error != EPERM && error != EOPNOTSUPP && error != ENOSYS && error != EMLINK &&
        error != EXDEV)
      return Cannot("write", entry);
    NoteLoss(Cat(Shown(entry), " is a copy, and not a hard link: ", ErrnoText(error)));
    Entry copy = entry;
    copy.xattrs = ReadLocalXattrs(original.text()).value_or(std::vector<Xattr>());
    if (S_ISLNK(entry.mode)) return MakeSymlink(path, copy);
    KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(original.text()));
    return AddFile(copy, [&](const Write& write) { return Pump(read, write); });
  }

  // Completes the directories that `name` is not in. Only now do they get a default ACL, so their
  // contents have not inherited it.
  absl::Status LeaveFor(const std::string& name) {
    for (; !entered_.empty() && !name.starts_with(entered_.back().name + '/');
         entered_.pop_back()) {
      if ((entered_.back().mode & S_IXUSR) == 0) {
        shut_.push_back(std::move(entered_.back()));
      } else {
        KFS_RETURN_IF_ERROR(Complete(entered_.back()));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Complete(const Entry& directory) {
    KFS_ASSIGN_OR_RETURN(const ShortPath path, PathTo(directory.name));
    return SetAttributes(path.text(), directory);
  }

  const std::string folder_;
  const LocalFile top_;
  const Keep keep_;
  const Warn warn_;
  std::vector<Entry> entered_;
  std::vector<Entry> shut_;  // Their modes would keep a later hard link from its original.
  uint64_t losses_ = 0;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Sink>> MakeFolderSink(const std::string& folder, Keep keep,
                                                     Warn warn) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  if (error) return Annotate(Error(error.value()), Cat("cannot make the folder ", Quote(folder)));
  KFS_ASSIGN_OR_RETURN(LocalFile top, LocalFile::Open(folder, O_RDONLY | O_DIRECTORY));
  return std::make_unique<FolderSink>(folder, std::move(top), keep, std::move(warn));
}

}  // namespace kestrelfs::transfer
