#include <dirent.h>
#include <fcntl.h>
#include <unistd.h>

#include <deque>
#include <vector>

#include "common/interrupt.h"
#include "common/limits.h"
#include "common/path.h"
#include "common/strings.h"
#include "libfs/transfer/source.h"

namespace kestrelfs::transfer {

namespace {

absl::Status DescribeLocal(int directory, const char* name, Entry& entry) {
  struct stat info;
  if (fstatat(directory, name, &info, AT_SYMLINK_NOFOLLOW) != 0) return Error(errno);
  entry.mode = info.st_mode;
  entry.size = info.st_size;
  entry.mtime_ns = ToNanos(info.st_mtim.tv_sec, info.st_mtim.tv_nsec);
  entry.uid = info.st_uid;
  entry.gid = info.st_gid;
  if (!S_ISLNK(info.st_mode)) return absl::OkStatus();
  entry.link.resize(kMaxPathBytes);
  const ssize_t length = readlinkat(directory, name, entry.link.data(), entry.link.size());
  if (length < 0) return Error(errno);
  entry.link = entry.link.substr(0, length);
  return absl::OkStatus();
}

class FolderSource final : public Source {
 public:
  explicit FolderSource(std::string folder) : folder_(std::move(folder)) {}

  absl::Status FindTotals() {
    return ForEach([this](const Entry& entry, const Reader&) {
      Count(entry.mode, entry.size, total_);
      return InterruptScope::Poll() ? Error(EINTR) : absl::OkStatus();
    });
  }

  // All directories come first. Made in between, each level of them would wait behind files.
  absl::Status ForEach(Visit visit) override {
    std::deque<std::string> prefixes = {""};
    for (size_t i = 0; i < prefixes.size(); ++i) {
      KFS_RETURN_IF_ERROR(
          List(prefixes[i], /*directories=*/true, [&](Entry entry, const Reader& read) {
            prefixes.push_back(entry.name + '/');
            return visit(std::move(entry), read);
          }));
    }
    for (const std::string& prefix : prefixes)
      KFS_RETURN_IF_ERROR(List(prefix, /*directories=*/false, visit));
    return absl::OkStatus();
  }

  TransferProgress Progress(const TransferCounts& done) override {
    return ProgressOf(done, total_);
  }

 private:
  absl::Status List(const std::string& prefix, bool directories, Visit visit) const {
    const std::string path = JoinPath(folder_, prefix);
    const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir(path.c_str()), closedir);
    if (directory == nullptr) return SystemError(Cat("cannot list ", Quote(path)));
    for (;;) {
      errno = 0;
      const dirent* found = readdir(directory.get());
      if (found == nullptr)
        return errno == 0 ? absl::OkStatus() : SystemError(Cat("cannot list ", Quote(path)));
      const std::string_view name = found->d_name;
      if (name == "." || name == "..") continue;
      if (found->d_type != DT_UNKNOWN && (found->d_type == DT_DIR) != directories) continue;
      Entry entry{.name = Cat(prefix, name)};
      const absl::Status described = DescribeLocal(dirfd(directory.get()), found->d_name, entry);
      if (!described.ok())
        return Annotate(described, Cat("cannot read ", Quote(JoinPath(path, name))));
      if (S_ISDIR(entry.mode) == directories) KFS_RETURN_IF_ERROR(visit(std::move(entry), nullptr));
    }
  }

  const std::string folder_;
  TransferCounts total_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Source>> OpenFolder(const std::string& folder, bool find_totals) {
  auto source = std::make_unique<FolderSource>(folder);
  if (find_totals) KFS_RETURN_IF_ERROR(source->FindTotals());
  return source;
}

}  // namespace kestrelfs::transfer
