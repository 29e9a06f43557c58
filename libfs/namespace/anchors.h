#ifndef KESTRELFS_LIBFS_NAMESPACE_ANCHORS_H_
#define KESTRELFS_LIBFS_NAMESPACE_ANCHORS_H_

#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

// Reaches the paths below `top` that are too long to send, as a rename of a directory can leave
// them. Such a path goes as a directory on its way, the anchor, and the rest from there. Below
// `top` it follows no symlink. Other paths go as they are, at no cost.
//
// It remembers anchors, so it is for one walk of a tree. Thread-safe. `context` must outlive it.
class Anchors {
 public:
  // How to send one path. `rest` borrows from that path.
  struct Route {
    std::optional<NodeRef> anchor;
    std::string_view rest;

    // For an operation that was added with `rest` as its path.
    void Apply(v1::Op& op) const;
  };

  Anchors(const Context& context, std::string top) : context_(context), top_(std::move(top)) {}

  static bool AreNeededFor(std::string_view path) { return path.size() >= kMaxPathBytes; }

  // The outcome of an operation that went by an anchor, as if it had gone by the whole `path`.
  static absl::Status AsFor(std::string_view path, const absl::Status& status);

  // Asks the MNodes for any anchor on the way that it does not know yet.
  absl::StatusOr<Route> Find(std::string_view path);

  // As libfs::RunMany, with one operation for each path. `take` gets the results that are no error.
  enum class To { kOwner, kCoordinator };
  std::vector<absl::Status> RunMany(
      std::span<const std::string> paths, To server,
      absl::FunctionRef<void(v1::Op&, size_t index)> fill,
      const std::function<void(const v1::Result&, size_t index)>& take = nullptr);

 private:
  // Without `from`, `path` is the top.
  absl::StatusOr<NodeRef> Enter(const std::optional<NodeRef>& from, std::string_view path);

  const Context& context_;
  const std::string top_;
  Mutex mutex_;
  // By the anchor before, and the path from there.
  std::map<std::pair<uint64_t, std::string>, NodeRef> known_ ABSL_GUARDED_BY(mutex_);
  // Kept so that each further path does not wait as long again.
  absl::Status outage_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_ANCHORS_H_
