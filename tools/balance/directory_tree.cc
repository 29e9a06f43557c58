#include "tools/balance/directory_tree.h"

#include "common/base/path.h"
#include "common/base/status.h"
#include "libfs/namespace/client_list.h"

namespace kestrelfs::libfs {

absl::StatusOr<DirectoryTree> DirectoryTree::Scan(const Context& context, std::string_view path,
                                                  uint64_t id, size_t limit,
                                                  const std::function<bool(uint64_t)>& prune) {
  DirectoryTree tree;
  tree.Add(id, kNone, "");
  auto visit = [&](uint64_t directory, uint64_t files, std::vector<DirEntry>& subdirectories) {
    const int parent = tree.IndexOf(directory);
    if (parent == kNone) return absl::OkStatus();
    tree.directories_[parent].files += files;
    std::erase_if(subdirectories, [&](const DirEntry& entry) {
      // A rename may show a directory twice.
      if ((prune && prune(entry.inode)) || tree.IndexOf(entry.inode) != kNone) return true;
      tree.whole_ &= tree.directories_.size() < limit;
      if (tree.whole_) tree.Add(entry.inode, parent, entry.name);
      return !tree.whole_;
    });
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(WalkDirectories(context, path, id, visit));
  tree.SumUp();
  return tree;
}

int DirectoryTree::Add(uint64_t id, int parent, std::string name, uint64_t own_files) {
  const int depth = parent == kNone ? 0 : directories_[parent].depth + 1;
  directories_.push_back({id, parent, std::move(name), depth, own_files});
  return indices_[id] = static_cast<int>(directories_.size()) - 1;
}

void DirectoryTree::SumUp() {
  for (size_t i = directories_.size(); i-- > 1;) {
    Directory& parent = directories_[directories_[i].parent];
    parent.files += directories_[i].files;
    parent.directories += directories_[i].directories + 1;
  }
}

int DirectoryTree::IndexOf(uint64_t id) const {
  const auto found = indices_.find(id);
  return found == indices_.end() ? kNone : found->second;
}

std::string DirectoryTree::PathOf(int index) const {
  const Directory& directory = directories_[index];
  return directory.parent == kNone ? "/" : JoinPath(PathOf(directory.parent), directory.name);
}

}  // namespace kestrelfs::libfs
