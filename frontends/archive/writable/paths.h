#ifndef KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PATHS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PATHS_H_

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/rules/walk.h"
#include "frontends/archive/writable/file_system.h"

namespace kestrelfs::archive::live {

// A FileSystem by path, for a user, with Linux's permission checks and errors. It remembers the
// directories on the way to a file for a while, so that the leaders near the root are not asked at
// every call: another writer's chmod or rename of a directory shows only after that. The file
// system must outlive it. Thread-safe.
class Paths {
 public:
  struct User {
    Caller caller;
    uint32_t umask = 0;
  };

  Paths(FileSystem& system, Duration cache_time) : system_(system), cache_time_(cache_time) {}

  absl::StatusOr<Found> Stat(const User& user, std::string_view path, bool follow_symlinks);
  absl::StatusOr<std::vector<Found>> List(const User& user, std::string_view path);
  // `entry` has the mode, and the device or the link's target.
  absl::Status Make(const User& user, std::string_view path, const Entry& entry);
  absl::Status Link(const User& user, std::string_view from, std::string_view to,
                    bool follow_symlinks);
  absl::Status Remove(const User& user, std::string_view path, bool is_directory);
  absl::Status Rename(const User& user, std::string_view from, std::string_view to,
                      bool no_replace);
  // With `touch`, the times are the present.
  absl::Status Set(const User& user, std::string_view path, bool follow_symlinks, Request::Set set,
                   bool touch);
  absl::StatusOr<std::string> GetXattr(const User& user, std::string_view path,
                                       bool follow_symlinks, std::string_view name);
  // As open(2). The caller must Close the file, which is null for a directory.
  absl::StatusOr<std::pair<Found, std::shared_ptr<OpenFile>>> Open(const User& user,
                                                                   std::string_view path, int flags,
                                                                   uint32_t mode);

  // Call it before changing an open file's bytes. It takes the set-id bits, unless the user is
  // root.
  absl::Status PrepareToWrite(const User& user, Place place);

 private:
  class Source;
  // The end of a walk.
  struct End {
    Node directory;
    std::string name;
    Walked::Last last;
    bool trailing_slash;
    std::vector<uint64_t> ancestors;
    absl::StatusOr<Found> found;
  };
  struct Remembered {
    Found found;
    Instant until;
  };
  using Key = std::pair<uint64_t, std::string>;

  absl::StatusOr<End> Walk(const User& user, std::string_view path, Follow follow);
  // For a name that is to be made.
  absl::StatusOr<End> WalkToNew(const User& user, std::string_view path, bool is_directory);
  absl::StatusOr<Found> Create(const User& user, const End& end, Entry entry);
  absl::StatusOr<Found> LookUp(KeyView key, bool may_be_remembered);
  void Forget();

  FileSystem& system_;
  const Duration cache_time_;
  Mutex mutex_;
  std::map<Key, Remembered> remembered_ ABSL_GUARDED_BY(mutex_);
  uint64_t forgotten_ ABSL_GUARDED_BY(mutex_) = 0;  // How often.
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_WRITABLE_PATHS_H_
