#ifndef KESTRELFS_FRONTENDS_MOUNT_NODE_TABLE_H_
#define KESTRELFS_FRONTENDS_MOUNT_NODE_TABLE_H_

#include <optional>
#include <set>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/node_hash_map.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "kestrelfs/types.h"

namespace kestrelfs::mount {

// Whether it has had hard links. Its ref is then not one of its names.
inline bool HasLinks(const FileInfo& info) {
  return info.ref && info.ref->parent == 0 && !info.is_directory();
}

// The inodes that the kernel knows, and where each was last seen. The kernel bounds their number,
// by forgetting them under memory pressure. The Volume owns the table. Thread-safe, and no call
// waits for a server.
//
// A FUSE node id is the inode's own number, perhaps with kByPath set.
class NodeTable {
 public:
  // Marks a directory that the shortcut has found by its whole path. The kernel allows a directory
  // one place in its tree, so this gives it a second identity.
  static constexpr uint64_t kByPath = uint64_t{1} << 63;

  // A name that the kernel may still have for a node, and that no longer leads to it.
  struct OldName {
    uint64_t node = 0;
    uint32_t number = 0;  // Among the node's old names.

    bool operator==(const OldName&) const = default;
  };

  // The cached names by which a kernel's walk may have reached some nodes.
  struct Route {
    bool cached = false;  // Whether there are any.
    std::vector<NodeRef> directories;
    // Symlinks, and the names of files with hard links. Each takes a request to check.
    std::vector<NodeRef> links;
    std::vector<OldName> old_names;  // With any of these, the others are not complete.
  };

  NodeTable();

  // Counts a reference that the kernel is about to get. `info` has a ref, as of `fetched`.
  void Remember(const FileInfo& info, Instant fetched, std::string_view path = {});
  // For a file with hard links, whose ref does not say: the name that the kernel is about to get.
  void RememberLink(const NodeRef& link);
  // The kernel is about to cache where a symlink leads.
  void RememberTarget(uint64_t id, std::string_view target);
  void Forget(uint64_t id, uint64_t count);

  // Takes note of newer attributes.
  void Update(const FileInfo& info, Instant fetched);

  NodeRef RefOf(uint64_t id) const;

  // As last seen, however long ago.
  std::optional<FileInfo> LastSeen(uint64_t id) const;
  // 0 if no such name is known.
  uint64_t ChildOf(uint64_t directory, const std::string& name) const;
  // False only if the kernel surely has no such name, not even an expired one.
  bool MayHold(uint64_t directory, const std::string& name) const;
  // The node, and the known directories above it.
  std::vector<uint64_t> Lineage(uint64_t id) const;

  // For a walk at the time `walked` or later, that trusted the names given after `since`. An id may
  // be 0, for none.
  Route RouteTo(std::span<const uint64_t> ids, Instant walked, Instant since) const;
  // The servers have said that a name which the kernel was given no longer leads to the node.
  void MarkOutdated(uint64_t id);

  // A directory's path, or an empty string if that is not known.
  std::string PathOf(uint64_t id) const;

  // Attributes that were fetched after `since`, and how long after.
  struct Cached {
    FileInfo info;
    Duration left;
  };
  std::optional<Cached> InfoOf(uint64_t id, Instant since) const;
  void Expire(uint64_t id);

  // This mount has made `child` in a directory. Its cached attributes can follow without a request.
  void NoteChild(uint64_t directory, const FileInfo& child);

  // This mount has renamed or removed a name.
  void Move(uint64_t directory, const std::string& name, uint64_t new_directory,
            const std::string& new_name);
  void Unname(uint64_t directory, const std::string& name);

  // Whether a file has no name, or another client has changed its name after `since`.
  bool HasMoved(const FileInfo& found, Instant since) const;

  // For a directory that a call has found elsewhere, or nowhere. Returns whether the kernel's name
  // for it may be out of date. Only the first call says so: after that the kernel has looked again.
  bool MarkDisplaced(uint64_t id);

  // Counts the descriptors that programs have of a node.
  void CountOpens(uint64_t id, int change);
  bool IsOpen(uint64_t id) const;

  // Notes that the kernel's pages of a file are now to be of `version`. Returns whether they were.
  bool SwapCachedVersion(uint64_t id, uint64_t version);

  // Whether the kernel was last given these very attributes.
  bool WasShown(const FileInfo& info) const;

  void CountWriters(uint64_t id, int change);

  // Whether this mount has left an entry of `directory` alone since it was listed.
  bool IsCurrent(uint64_t directory, const FileInfo& entry, Instant listed) const;

 private:
  struct Node {
    FileInfo info;
    Instant fetched;
    Instant changed;               // When this mount last changed it, or its entries.
    std::optional<Instant> moved;  // When it was last found under another name.
    Instant named;                 // When the kernel was last given a name for it.
    Instant outdated;              // When it was given the last of those that no longer hold.
    Instant superseded = Instant::max();  // When the kernel dropped that one.
    uint32_t old_names = 0;
    uint64_t references = 0;
    std::string path;  // From the shortcut.
    std::optional<uint64_t> cached_version;
    int writers = 0;
    int opens = 0;
    bool displaced = false;
    bool has_unindexed_names = false;  // The kernel may have some in it that by_name_ lacks.
  };
  using Name = std::pair<uint64_t, std::string>;
  struct Link {
    NodeRef ref;
    Instant named;
  };
  class RouteFinder;

  Node* Find(uint64_t id) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  const Node* Find(uint64_t id) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Adopt(Node& node, const FileInfo& info, Instant fetched)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Unindex(const Node& node) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void AddLink(Node& node, Link link) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void NoteUnindexed(uint64_t directory) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  static void Outdate(Node& node);

  mutable Mutex mutex_;
  absl::node_hash_map<uint64_t, Node> nodes_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<Name, uint64_t> by_name_ ABSL_GUARDED_BY(mutex_);
  // The last kMaxRouteLinks names of each file with hard links.
  absl::flat_hash_map<uint64_t, std::vector<Link>> links_ ABSL_GUARDED_BY(mutex_);
  // The symlinks that have been read, and the last names of their targets.
  absl::flat_hash_map<uint64_t, std::string> targets_ ABSL_GUARDED_BY(mutex_);
  std::set<std::pair<std::string, uint64_t>> by_target_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::mount

#endif  // KESTRELFS_FRONTENDS_MOUNT_NODE_TABLE_H_
