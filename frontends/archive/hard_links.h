// A file with several names is stored once. Its first name gets the pieces, in shared packs, and
// its later names, which may be of any shard, then get copies of that list. A mover knows a shared
// pack if it has stored it under its present lease, if its own shard names it, or if it has read it
// from another shard after it took its lease.
//
// clang-format off
// Invariants:
//  - A mover names only the shared packs that it knows.
//  - So a shared pack that no shard names, while no shard is leased, is never named again.
//  - Only such a pack is deleted.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_HARD_LINKS_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_HARD_LINKS_H_

#include <optional>
#include <unordered_map>

#include "frontends/archive/archive.h"

namespace kestrelfs::archive {

// The files that have several names in a source. A mover fills it on one thread. After Settle it is
// only read, by the senders on any thread.
class HardLinks {
 public:
  // For each regular file that has over one link. Paths are as in the archive.
  void Add(std::string path, uint64_t inode);
  // Call it after the last Add.
  void Settle();

  bool IsFirst(const std::string& path) const { return FirstNameOf(path) == path; }
  bool IsLater(const std::string& path) const { return first_.contains(path) && !IsFirst(path); }
  // Empty for a file with one name.
  std::string_view FirstNameOf(const std::string& path) const;
  // Those that have a later name, sorted.
  std::vector<std::string> LaterDirectories() const;

 private:
  std::vector<std::pair<uint64_t, std::string>> names_;
  std::unordered_map<std::string_view, std::string_view> first_;  // Views of names_.
};

// The entries that the archive has just now, in step with the paths. One is empty if there is none,
// or if its pieces are in packs that are not shared.
absl::StatusOr<std::vector<Entry>> ReadSharedEntries(const Archive& archive,
                                                     std::span<const std::string_view> paths);

// Deletes the shared packs that nothing names. It does nothing if a mover is at work, or has been
// since `shards`, which are all of them, were loaded.
absl::Status SweepSharedPacks(s3::ObjectStore& store, std::span<const std::string> listed_before,
                              std::span<const std::optional<Shard>> shards);
// For that call. It must come before the shards are loaded.
absl::StatusOr<std::vector<std::string>> ListSharedPacks(s3::ObjectStore& store);

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_HARD_LINKS_H_
