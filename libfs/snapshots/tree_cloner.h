// Fills a new directory with clones of all that is in another.
//
// clang-format off
// Invariants:
//  - A directory's cursor moves only when all MNodes have answered under one placement.
//  - A page may be cloned twice, since the MNodes pass over the names that are taken.
//  - What they leave to the caller is cloned once, when the cursor passes it.
// clang-format on
#ifndef KESTRELFS_LIBFS_SNAPSHOTS_TREE_CLONER_H_
#define KESTRELFS_LIBFS_SNAPSHOTS_TREE_CLONER_H_

#include <future>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

// Adds the operation that makes a clone of one inode at `path`. `source` need not be open.
v1::Op& AddCloneOfNode(Batch& batch, const NodeRef& source, std::string_view path);

// It is for one clone, on the caller's thread; others only wait for its pages. It names directories
// by their inodes, so their paths may be of any length. `context` must outlive it.
class TreeCloner {
 public:
  // A directory of the source, with its empty clone.
  struct Pair {
    std::string path;  // Of the source, for errors.
    NodeRef from;
    NodeRef to;
    uint32_t mode = 0;
    uint32_t mode_of_clone = 0;
    int64_t mtime_ns = 0;
    int64_t mtime_set_ns = 0;
    std::string after;

    static Pair Of(std::string path, const NodeRef& from, const v1::Inode& source,
                   const v1::Result& clone);
  };

  TreeCloner(const Context& context, Pair top)
      : context_(context), top_of_clone_(top.to.inode), pending_{std::move(top)} {}

  absl::Status Fill();
  // Takes from the directories the rights that their owner needed to fill them. Call it last.
  absl::Status RestoreModes();

 private:
  // An entry that the MNodes have left to the caller.
  struct Child {
    const Pair* parent;
    v1::Listing::Item item;
  };

  // A page of each of some directories, from every MNode.
  struct Round {
    explicit Round(const Context& context) : batch(context) {}

    std::vector<Pair> pairs;
    uint32_t groups = 0;
    Batch batch;
    std::future<void> answered;  // Last, so that it is awaited first.
  };

  absl::Status Start(Round& round);
  absl::Status Finish(Round& round);
  // Returns whether the directory is done.
  absl::StatusOr<bool> TakePages(const Batch& batch, size_t first, uint32_t groups, Pair& pair,
                                 std::vector<Child>& children);
  absl::Status CloneChildren(std::vector<Child> children);
  // Gives those that are to be tried again.
  absl::StatusOr<std::vector<Child>> TryChildren(std::span<const Child> children);
  absl::StatusOr<std::vector<Child>> LookAgain(std::span<const Child> children);
  absl::Status LinkChildren(std::span<const Child> children);
  absl::Status SetTimes(std::span<const Pair> done);

  const Context& context_;
  const uint64_t top_of_clone_;
  std::vector<Pair> pending_;  // A stack, which keeps it short.
  MismatchBackoff backoff_;
  bool disagreed_ = false;                         // In the present round.
  absl::flat_hash_map<uint64_t, NodeRef> linked_;  // The clones of files with hard links.
  std::vector<std::pair<NodeRef, uint32_t>> modes_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_SNAPSHOTS_TREE_CLONER_H_
