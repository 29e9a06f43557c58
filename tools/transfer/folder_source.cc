#include <dirent.h>
#include <fcntl.h>
#include <unistd.h>

#include <deque>
#include <set>
#include <vector>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "tools/transfer/hard_link_finder.h"
#include "tools/transfer/short_path.h"
#include "tools/transfer/source.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs::transfer {

namespace {

absl::Status DescribeLocal(int directory, const char* name, struct stat& info, Entry& entry) {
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

// Lists a local folder, without following the symlinks in it. It keeps the path of every directory.
class FolderSource final : public Source {
 public:
  FolderSource(std::string folder, FolderOptions options, TransferCounts total)
      : folder_(std::move(folder)), options_(std::move(options)), total_(total) {}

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
  absl::Status Fail(const absl::Status& cause, std::string_view verb, std::string_view name) const {
    absl::Status failure =
        Annotate(cause, Cat("cannot ", verb, " ", Quote(JoinPath(folder_, name))));
    return options_.on_failure ? options_.on_failure(failure) : failure;
  }

  absl::Status List(const std::string& prefix, bool directories, Visit visit) {
    if (unlistable_.contains(prefix)) return absl::OkStatus();
    auto cannot_list = [&](int error) {
      unlistable_.insert(prefix);
      return Fail(Error(error), "list", prefix);
    };
    const absl::StatusOr<ShortPath> path = ShortPath::Of(JoinPath(folder_, prefix));
    if (!path.ok()) return cannot_list(ErrorNumber(path.status()));
    const std::unique_ptr<DIR, int (*)(DIR*)> directory(opendir(path->text().c_str()), closedir);
    if (directory == nullptr) return cannot_list(errno);
    for (;;) {
      if (InterruptScope::Poll()) return Error(EINTR);
      errno = 0;
      const dirent* found = readdir(directory.get());
      if (found == nullptr) return errno == 0 ? absl::OkStatus() : cannot_list(errno);
      const std::string_view name = found->d_name;
      if (name == "." || name == "..") continue;
      if (found->d_type != DT_UNKNOWN && (found->d_type == DT_DIR) != directories) continue;
      Entry entry{.name = Cat(prefix, name)};
      struct stat info {};
      absl::Status status = DescribeLocal(dirfd(directory.get()), found->d_name, info, entry);
      if (status.ok() && S_ISDIR(entry.mode) != directories) continue;
      if (status.ok() && options_.keep == Keep::kAll) status = AddLinksAndXattrs(info, entry);
      KFS_RETURN_IF_ERROR(status.ok() ? visit(std::move(entry), nullptr)
                                      : Fail(status, "read", entry.name));
    }
  }

  absl::Status AddLinksAndXattrs(const struct stat& info, Entry& entry) {
    if (IsSpecial(entry.mode)) return absl::OkStatus();
    if (!S_ISDIR(entry.mode))
      entry.original =
          link_finder_.OriginalOf({info.st_dev, info.st_ino}, info.st_nlink, entry.name);
    KFS_ASSIGN_OR_RETURN(const ShortPath path, ShortPath::Of(JoinPath(folder_, entry.name)));
    KFS_ASSIGN_OR_RETURN(entry.xattrs, ReadLocalXattrs(path.text()));
    return absl::OkStatus();
  }

  const std::string folder_;
  const FolderOptions options_;
  const TransferCounts total_;
  HardLinkFinder link_finder_;
  std::set<std::string> unlistable_;  // Each directory is listed twice, but should fail once.
};

}  // namespace

absl::StatusOr<std::unique_ptr<Source>> OpenFolder(const std::string& folder,
                                                   FolderOptions options) {
  TransferCounts total;
  if (options.find_totals) {
    KFS_RETURN_IF_ERROR(FolderSource(folder, {.keep = Keep::kContents}, {})
                            .ForEach([&](const Entry& entry, const Reader&) {
                              Count(entry.mode, entry.size, total);
                              return absl::OkStatus();
                            }));
  }
  return std::make_unique<FolderSource>(folder, std::move(options), total);
}

}  // namespace kestrelfs::transfer
