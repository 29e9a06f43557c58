#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_VIEW_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_VIEW_H_

#include <map>
#include <memory>
#include <optional>
#include <string>

#include "common/base/mutex.h"
#include "frontends/archive/tables/logs.h"

namespace kestrelfs::archive::live {

// A writable archive for a reader, who takes no lease and writes nothing. It sees what the writers
// have committed, each log as it was when it was first needed. The store must outlive it.
// Thread-safe.
class View {
 public:
  View(s3::ObjectStore& store, v1::archive::Root root) : states_(store, std::move(root)) {}

  // Nothing if there is no such directory.
  absl::StatusOr<std::optional<Directory>> Load(uint64_t id);

  // The directory in the form that a mover stores, with the attributes of all that is in it.
  absl::StatusOr<Table> ReadTable(const std::string& path, uint64_t id);

 private:
  using LogPtr = std::shared_ptr<const LoggedEdits>;

  absl::StatusOr<LogPtr> ReadLog(uint32_t writer);
  absl::StatusOr<std::optional<Directory>> LoadWith(uint64_t id, std::map<uint32_t, LogPtr> logs);

  States states_;
  Mutex mutex_;
  std::map<uint32_t, LogPtr> logs_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_VIEW_H_
