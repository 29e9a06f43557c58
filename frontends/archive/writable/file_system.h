#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_SYSTEM_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_SYSTEM_H_

#include <memory>
#include <optional>
#include <string>
#include <unordered_map>

#include "frontends/archive/archive.h"
#include "frontends/archive/writable/file/open_file.h"

namespace kestrelfs::archive::live {

// An archive that this process writes to, beside any number of others, by inode. It checks no
// permissions. A change is in the bucket within about a second, or when it is synced. Thread-safe,
// but of no use in a forked child.
class FileSystem {
 public:
  // As OpenWritable.
  static absl::StatusOr<std::unique_ptr<FileSystem>> Open(std::string_view url,
                                                          WriterOptions options);
  // Without Close, it ends as if it had crashed.
  ~FileSystem();

  // The URL's path in the archive, or "/".
  const std::string& inner_path() const { return archive_->inner_path(); }
  uint64_t requests() const { return archive_->store().requests(); }

  // All that give a Found give its attributes, except a listing.
  absl::StatusOr<Found> Lookup(uint64_t directory, std::string_view name);
  absl::StatusOr<Found> Get(Place place);
  absl::StatusOr<Reply> List(uint64_t directory, std::string_view after, uint32_t count);
  absl::StatusOr<Found> Make(uint64_t directory, Request::Make make);
  absl::StatusOr<Found> Link(Place file, uint64_t directory, std::string_view name);
  // These two take the inode that is expected to lose its name, or 0 for none, and else give
  // ESTALE.
  absl::Status Remove(uint64_t directory, std::string_view name, bool is_directory,
                      std::optional<uint64_t> victim = {});
  // Gives the inode's place, which may be a new one.
  absl::StatusOr<Place> Rename(uint64_t directory, Request::Rename rename,
                               std::optional<uint64_t> victim = {});
  absl::StatusOr<Found> Set(Place place, Request::Set set);

  // The one OpenFile of that inode. It must not outlive this.
  std::shared_ptr<OpenFile> FileAt(Place place);

  // As fsync. It also covers what other writers have handed to the inode's leader.
  absl::Status Sync(Place place);
  // All that this writer has changed.
  absl::Status SyncAll();
  // Syncs, and gives up its directories. No call may run, or follow.
  absl::Status Close();

 private:
  FileSystem(std::unique_ptr<Archive> archive, WriterOptions options);

  std::shared_ptr<OpenFile> FindFile(uint64_t inode);
  std::vector<std::shared_ptr<OpenFile>> OpenFiles();
  // The answer to a change that has made `name`.
  absl::StatusOr<Found> Named(Reply reply, uint64_t directory, std::string_view name);

  const std::unique_ptr<Archive> archive_;
  const WriterOptions options_;
  States states_;
  Mutex mutex_;
  bool started_ ABSL_GUARDED_BY(mutex_) = false;
  std::unordered_map<uint64_t, std::weak_ptr<OpenFile>> files_ ABSL_GUARDED_BY(mutex_);
  std::unique_ptr<Router> router_;
  std::optional<Unsynced> unsynced_;
  std::optional<OpenFile::Shared> shared_;
  std::optional<Periodic> flusher_;
  std::optional<Periodic> settler_;
  std::optional<Periodic> keeper_;
};

FileInfo InfoOf(const Found& found);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_FILE_SYSTEM_H_
