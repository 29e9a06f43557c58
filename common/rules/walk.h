// Path resolution with Linux's rules and errors, over any source of directories.
#ifndef KESTRELFS_COMMON_RULES_WALK_H_
#define KESTRELFS_COMMON_RULES_WALK_H_

#include <string_view>

#include "absl/container/inlined_vector.h"
#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "common/base/path.h"
#include "common/rules/access.h"

namespace kestrelfs {

// Where a walk looks names up. The walk borrows it, and calls it only on its own thread.
class DirectorySource {
 public:
  struct Found {
    Node node;
    // For a symlink. It must outlive the walk and its result.
    std::string_view link_target;
  };

  virtual ~DirectorySource() = default;

  // Finds a component that the walk must pass through. Any error ends the walk with that error.
  virtual absl::Status Find(KeyView key, Found& found) = 0;

  // The target, if the last component is already known to be a symlink, or else an empty string.
  // A walk does not look the last component up: its owner does, and walks again if need be.
  virtual std::string_view KnownLink(KeyView key) = 0;

  // Finds the directory that a walk is to start from. ESTALE unless it is `id`.
  absl::StatusOr<Node> FindBase(KeyView key, uint64_t id);
};

// What to do when the last component is a symlink.
enum class Follow {
  kNever,
  kIfSlash,  // As lstat: only before a trailing slash.
  kAlways,
  kUnlessSlash,  // As open with O_CREAT, which refuses a trailing slash before it looks.
  kEnter,        // The last component is a directory to enter, like those before it.
};

// The end of a walk. It borrows from the path and the source.
struct Walked {
  struct Step {
    KeyView key;
    Node node;
  };
  enum class Last { kName, kDot, kDotDot, kRoot };

  // The directories from the root down to the last one entered.
  absl::InlinedVector<Step, 16> chain;
  // What the path names. Unless `last` is kName, that is the last directory of the chain.
  KeyView key;
  Last last = Last::kRoot;
  bool trailing_slash = false;
  bool follows_link = false;

  // The parent if `last` is kName, and otherwise the directory that the path names.
  const Node& directory() const { return chain.back().node; }
  bool PassesThrough(uint64_t directory_id) const;
};

// Walks `path` from the root, checking search permission on the way. It leaves the length of the
// last name unchecked, since Linux checks that only when it looks the name up.
absl::Status WalkPath(std::string_view path, const Caller& caller, Follow follow,
                      DirectorySource& source, Walked& walked);

// Walks `rest` from `start`, where a walk of what precedes it has arrived. The chain then begins at
// `start`, which stands for the root from there on. It follows no symlink, and gives ELOOP.
absl::Status WalkOnFrom(const Walked::Step& start, std::string_view rest, const Caller& caller,
                        Follow follow, DirectorySource& source, Walked& walked);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_WALK_H_
