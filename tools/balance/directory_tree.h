#ifndef KESTRELFS_TOOLS_BALANCE_DIRECTORY_TREE_H_
#define KESTRELFS_TOOLS_BALANCE_DIRECTORY_TREE_H_

#include "absl/container/flat_hash_map.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

// The directories of a tree, held in memory, with the size of each subtree. A parent comes before
// its children. It is a value, which is filled once and then only read.
class DirectoryTree {
 public:
  static constexpr int kNone = -1;
  struct Directory {
    uint64_t id = 0;
    int parent = kNone;
    std::string name;
    int depth = 0;
    // These two are of the whole subtree, without the directory itself.
    uint64_t files = 0;
    uint64_t directories = 0;
  };

  // It leaves out the subtrees whose tops `prune` picks, and stops at `limit` directories.
  static absl::StatusOr<DirectoryTree> Scan(const Context& context, std::string_view path,
                                            uint64_t id, size_t limit,
                                            const std::function<bool(uint64_t)>& prune = nullptr);

  // Returns the index. `parent` is an index too.
  int Add(uint64_t id, int parent, std::string name, uint64_t own_files = 0);
  // Call once, after the last Add.
  void SumUp();

  // False if Scan has stopped at its limit.
  bool whole() const { return whole_; }
  const std::vector<Directory>& directories() const { return directories_; }
  const Directory& operator[](int index) const { return directories_[index]; }
  // kNone for a directory that it does not have.
  int IndexOf(uint64_t id) const;
  // From the top, which is "/".
  std::string PathOf(int index) const;

 private:
  std::vector<Directory> directories_;
  absl::flat_hash_map<uint64_t, int> indices_;
  bool whole_ = true;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_BALANCE_DIRECTORY_TREE_H_
