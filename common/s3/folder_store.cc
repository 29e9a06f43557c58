// An object is a file. It is written under a name that no key has, synced, and then given its own.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <filesystem>
#include <set>

#include "absl/cleanup/cleanup.h"
#include "common/base/local_file.h"
#include "common/base/mutex.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/object_store.h"
#include "common/threads/fork.h"

namespace kestrelfs::s3 {

namespace {

constexpr std::string_view kUnfinished = ".unfinished-";
// A writer that has slept for longer finds its file gone, and fails.
constexpr std::chrono::hours kUnfinishedLifetime{24};
constexpr size_t kMaxTidiedFolders = 1024;
constexpr int kListingTries = 4;

// The ObjectStore for file:// URLs. Several processes may share its folder, since an object appears
// by one atomic rename or link.
class FolderStore final : public ObjectStore {
 public:
  explicit FolderStore(std::string folder) : folder_(std::move(folder)) {}

  absl::Status Put(const std::string& key, std::string_view bytes) override {
    return Write(key, bytes, rename);
  }

  absl::Status PutNew(const std::string& key, std::string_view bytes) override {
    absl::Status status = Write(key, bytes, link);
    if (ErrorNumber(status) != EEXIST) return status;
    const absl::StatusOr<std::string> present = Get(key, 0, UINT64_MAX);
    // The try that put it there may have failed before its last sync.
    return present.ok() && *present == bytes ? SyncFolder(FolderOf(PathOf(key))) : status;
  }

  absl::StatusOr<std::string> Get(const std::string& key, uint64_t offset,
                                  uint64_t length) override {
    ++requests_;
    const absl::StatusOr<LocalFile> file = LocalFile::Open(PathOf(key), O_RDONLY);
    struct stat info;
    if (ErrorNumber(file.status()) == ENOTDIR)
      return Error(ENOENT, Cat("there is no ", Quote(UrlOf(key))));
    KFS_RETURN_IF_ERROR(file.status());
    if (fstat(file->fd(), &info) != 0) return SystemError(Quote(UrlOf(key)));
    std::string bytes(std::min(length, info.st_size - std::min<uint64_t>(offset, info.st_size)),
                      '\0');
    KFS_ASSIGN_OR_RETURN(const size_t count, file->ReadAt(bytes, offset));
    bytes.resize(count);
    return bytes;
  }

  absl::Status List(const std::string& prefix, const std::string& after,
                    const Visitor& visit) override {
    ++requests_;
    return ListFolder(prefix.substr(0, prefix.rfind('/') + 1), prefix, after, visit);
  }

  absl::Status Delete(const std::string& key) override {
    ++requests_;
    if (unlink(PathOf(key).c_str()) == 0 || errno == ENOENT) return absl::OkStatus();
    return SystemError(Cat("cannot delete ", Quote(UrlOf(key))));
  }

  std::string UrlOf(std::string_view key) const override { return Cat("file://", PathOf(key)); }
  uint64_t requests() const override { return requests_; }

 private:
  std::string PathOf(std::string_view key) const { return JoinPath(folder_, key); }

  absl::Status Write(const std::string& key, std::string_view bytes,
                     int (*publish)(const char*, const char*)) {
    ++requests_;
    const std::string path = PathOf(key);
    const std::string folder = FolderOf(path);
    if (access(folder.c_str(), F_OK) != 0) KFS_RETURN_IF_ERROR(CreateFolder(folder));
    DropAbandoned(folder);
    const std::string temporary = JoinPath(folder, Cat(kUnfinished, RandomId()));
    KFS_ASSIGN_OR_RETURN(const LocalFile file,
                         LocalFile::Open(temporary, O_WRONLY | O_CREAT | O_EXCL));
    const absl::Cleanup tidy = [&] { unlink(temporary.c_str()); };
    KFS_RETURN_IF_ERROR(file.Write(bytes));
    KFS_RETURN_IF_ERROR(file.Sync());
    if (publish(temporary.c_str(), path.c_str()) != 0)
      return SystemError(Cat("cannot write ", Quote(UrlOf(key))));
    return SyncFolder(folder);
  }

  // Deletes what killed writers have left, the first time that it is called for a folder.
  void DropAbandoned(const std::string& folder) {
    namespace fs = std::filesystem;
    {
      const MutexLock lock(mutex_);
      // The parent of a fork may have been in the middle of changing the set.
      if (generation_ != ForkGeneration() || tidied_.size() == kMaxTidiedFolders ||
          !tidied_.insert(folder).second)
        return;
    }
    const auto limit = fs::file_time_type::clock::now() - kUnfinishedLifetime;
    std::error_code error;
    for (fs::directory_iterator next(folder, error), end; !error && next != end;
         next.increment(error)) {
      if (!next->path().filename().native().starts_with(kUnfinished)) continue;
      if (std::error_code gone; next->last_write_time(gone) < limit && !gone)
        unlink(next->path().c_str());
    }
  }

  absl::Status ListFolder(const std::string& above, const std::string& prefix,
                          const std::string& after, const Visitor& visit, int tries = 1) const {
    std::vector<ObjectInfo> found;  // A folder's key ends in a slash.
    std::error_code error;
    for (std::filesystem::directory_iterator next(PathOf(above), error), end; !error && next != end;
         next.increment(error)) {
      const std::string name = next->path().filename();
      std::error_code gone;
      const bool folder = next->is_directory(gone);
      ObjectInfo info{Cat(above, name, folder ? "/" : ""), folder ? 0 : next->file_size(gone)};
      // What has replaced it may have come too late for this pass.
      if (gone == std::errc::no_such_file_or_directory && !name.starts_with(kUnfinished) &&
          tries < kListingTries)
        return ListFolder(above, prefix, after, visit, tries + 1);
      if (!gone && !name.starts_with(kUnfinished) && info.key.starts_with(prefix))
        found.push_back(std::move(info));
    }
    if (error && error.value() != ENOENT && error.value() != ENOTDIR)
      return Annotate(Error(error.value()), Cat("cannot list ", Quote(UrlOf(above))));
    std::ranges::sort(found, {}, &ObjectInfo::key);
    for (const ObjectInfo& info : found) {
      if (info.key.ends_with('/')) {
        KFS_RETURN_IF_ERROR(ListFolder(info.key, prefix, after, visit));
      } else if (info.key > after) {
        KFS_RETURN_IF_ERROR(visit(info));
      }
    }
    return absl::OkStatus();
  }

  const std::string folder_;
  std::atomic<uint64_t> requests_ = 0;
  const uint32_t generation_ = ForkGeneration();
  ForkSafeMutex mutex_;
  std::set<std::string> tidied_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace

std::unique_ptr<ObjectStore> OpenFolderStore(std::string folder) {
  return std::make_unique<FolderStore>(std::move(folder));
}

}  // namespace kestrelfs::s3
