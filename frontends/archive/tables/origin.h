#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_ORIGIN_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_ORIGIN_H_

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "common/base/mutex.h"
#include "frontends/archive/shard.h"
#include "frontends/archive/tables/directory.h"

namespace kestrelfs::archive::live {

// The tree as the movers have left it, in the form of writable tables. A directory is read from
// here until a writer has changed it. The store must outlive it. Thread-safe.
class Origin {
 public:
  Origin(s3::ObjectStore& store, v1::archive::Root root) : store_(store), root_(std::move(root)) {}

  // Nothing if the archive has no such directory.
  absl::StatusOr<std::optional<Directory>> Load(uint64_t id);

  // Reads every table, and gives those in which the hard-linked files are to live.
  absl::StatusOr<std::vector<Edit>> MakeLinkTables();

 private:
  struct Index {
    std::vector<Shard> shards;
    std::unordered_map<uint64_t, std::string> paths;
  };

  absl::StatusOr<std::shared_ptr<const Index>> LoadIndex();
  // It notes the entries of the directories in it.
  absl::StatusOr<Table> ReadTable(const Index& index, const std::string& path);
  std::optional<Entry> NotedEntry(uint64_t id);

  s3::ObjectStore& store_;
  const v1::archive::Root root_;
  Mutex mutex_;
  std::shared_ptr<const Index> index_ ABSL_GUARDED_BY(mutex_);
  // A directory's attributes are in its parent's table, which is not read again for each child.
  std::unordered_map<uint64_t, Entry> entries_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_ORIGIN_H_
