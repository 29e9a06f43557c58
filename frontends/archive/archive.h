#ifndef KESTRELFS_FRONTENDS_ARCHIVE_ARCHIVE_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_ARCHIVE_H_

#include <functional>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "common/base/mutex.h"
#include "common/threads/fork.h"
#include "frontends/archive/range_cache.h"
#include "frontends/archive/shard.h"
#include "kestrelfs/types.h"

namespace kestrelfs::archive {

namespace live {
class View;
}  // namespace live

// An archive, for reading. It needs no cluster, and checks no permissions. Each shard, or each
// directory of a writable one, is as it was when it was first needed. A call may wait for the
// object store, but holds no lock meanwhile. Thread-safe, and usable in a forked child.
class Archive {
 public:
  struct Found {
    std::string path;  // Without symlinks or dots.
    Entry entry;
  };
  using TablePtr = std::shared_ptr<const Table>;

  // The URL may go on past the archive's own, with a path in it.
  static absl::StatusOr<std::unique_ptr<Archive>> Open(std::string_view url);
  // Makes an empty one with that root if there is none at just that URL.
  static absl::StatusOr<std::unique_ptr<Archive>> OpenOrMake(std::string_view url,
                                                             v1::archive::Root fresh);

  // That of the URL, or "/".
  const std::string& inner_path() const { return inner_path_; }
  const v1::archive::Root& root() const { return root_; }
  s3::ObjectStore& store() const { return *store_; }

  // An absolute symlink starts at the archive's top.
  absl::StatusOr<Found> Find(std::string_view path, bool follow_symlinks);
  // For a path that Find has given. The top's table has its own entry first, under no name.
  absl::StatusOr<TablePtr> List(const std::string& directory);
  // Fills the buffer unless the file ends first, and returns the count.
  absl::StatusOr<size_t> Read(const Entry& file, uint64_t offset, std::span<char> buffer);

  // Shows each of the directories' tables, in few requests and past the cache.
  absl::Status ForEachTable(std::span<const std::string> directories,
                            const std::function<absl::Status(const Table&)>& visit);
  // `top` and all the directories below it, level by level. It can count the files in them. With
  // `lacking`, a directory that an unfinished run has left without a table is reported there.
  absl::StatusOr<std::vector<Found>> DirectoriesFrom(const Found& top, uint64_t* files = nullptr,
                                                     std::vector<absl::Status>* lacking = nullptr);

 private:
  struct Cache {
    std::map<uint32_t, std::shared_ptr<const Shard>> shards;
    std::map<std::string, TablePtr> tables;
    size_t table_bytes = 0;
    std::shared_ptr<live::View> view;
  };
  class Source;

  Archive(std::unique_ptr<s3::ObjectStore> store, v1::archive::Root root, std::string inner_path)
      : store_(std::move(store)), root_(std::move(root)), inner_path_(std::move(inner_path)) {}

  // Of the first of the paths, and as many others as go with it. All must be of one shard.
  absl::StatusOr<std::vector<Table>> ReadRun(std::span<const std::string> paths);
  // For a writable archive.
  absl::StatusOr<Table> ReadLive(const std::string& path);
  absl::StatusOr<bool> HasTable(const std::string& path);
  // A forked child gets an empty one, since what it has inherited may be half changed.
  Cache& cache() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const std::unique_ptr<s3::ObjectStore> store_;
  const v1::archive::Root root_;
  const std::string inner_path_;
  RangeCache ranges_{*store_};
  ForkSafeMutex mutex_;
  uint32_t generation_ ABSL_GUARDED_BY(mutex_) = ForkGeneration();
  Cache cache_ ABSL_GUARDED_BY(mutex_);
};

// Null if the table has no such name.
const Entry* FindEntry(const Table& table, std::string_view name);
FileInfo InfoOf(const std::string& path, const Entry& entry);
// One number for all the hard links to a file, and for nothing else in an archive.
uint64_t IdentityOf(const std::string& path, const Entry& entry);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_ARCHIVE_H_
