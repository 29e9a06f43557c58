#ifndef KESTRELFS_COORD_TXN_PATH_LOCKER_H_
#define KESTRELFS_COORD_TXN_PATH_LOCKER_H_

#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/rules/walk.h"
#include "coord/state/mnode_client.h"
#include "coord/txn/known_directories.h"
#include "coord/txn/lock_table.h"

namespace kestrelfs::coord {

// Walks paths and locks them until it is destroyed: the directories on the way shared, and what
// each path names exclusively. Two renames that would form a loop each need a lock of the other's.
// Its Transaction owns it, and it waits on that one's thread.
class PathLocker : private DirectorySource {
 public:
  struct Path {
    std::string_view path;
    Follow follow;
    Walked* walked;  // Borrows from the path and from the locker.
    const v1::Handle* base = nullptr;
    const v1::Handle* handle = nullptr;  // In place of the path. Only the key of `walked` is set.
    bool must_exist = false;             // Its absence comes before the errors of later paths.
  };

  PathLocker(LockTable& locks, KnownDirectories& directories, const MapStore& maps,
             MNodeClient& mnodes, const Clock& clock, Instant deadline)
      : locks_(locks),
        directories_(directories),
        maps_(maps),
        mnodes_(mnodes),
        clock_(clock),
        deadline_(deadline) {}

  // Call once. The route's directories are locked as those on the way are. `parents` is the mode
  // for the directory that holds each path's last name.
  absl::Status Lock(std::span<const Path> paths, const v1::Route& route, const Caller& caller,
                    LockTable::Mode parents);

  // Whether Lock failed for want of an answer or of time, and not because of the paths.
  bool failed_transiently() const { return transient_; }

 private:
  absl::Status Find(KeyView key, Found& found) override;
  std::string_view KnownLink(KeyView key) override;

  absl::Status Walk(const Path& path, const Caller& caller);
  absl::Status WalkFromBase(const Path& path, const Caller& caller);
  absl::Status CheckExists(const Walked& walked);

  // Null if the key is vacant.
  absl::StatusOr<const v1::Inode*> LookUp(KeyView key);
  bool Holds(const std::string& key, LockTable::Mode mode) const;

  LockTable& locks_;
  KnownDirectories& directories_;
  const MapStore& maps_;
  MNodeClient& mnodes_;
  const Clock& clock_;
  const Instant deadline_;
  std::optional<LockTable::Ticket> ticket_;
  bool transient_ = false;

  // Of the present pass.
  LockTable::Request needed_;
  std::map<std::string, rpc::ResultPtr> lookups_;
  absl::Status link_failure_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_PATH_LOCKER_H_
