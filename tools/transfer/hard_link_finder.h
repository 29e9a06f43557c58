#ifndef KESTRELFS_TOOLS_TRANSFER_HARD_LINK_FINDER_H_
#define KESTRELFS_TOOLS_TRANSFER_HARD_LINK_FINDER_H_

#include <cstdint>
#include <map>
#include <string>
#include <utility>

namespace kestrelfs::transfer {

// Finds the hard links in one walk of a tree, on the walk's thread. It keeps a file's first name
// until it has met all its names.
class HardLinkFinder {
 public:
  using FileId = std::pair<uint64_t, uint64_t>;  // The device and the inode.

  // The name under which the file was first met. Empty if this is the first.
  std::string OriginalOf(FileId file, uint64_t links, const std::string& name) {
    if (links < 2) return "";
    const auto [found, is_first] = known_.try_emplace(file, Known{name, links - 1});
    if (is_first) return "";
    std::string original = found->second.name;
    if (--found->second.names_left == 0) known_.erase(found);
    return original;
  }

 private:
  struct Known {
    std::string name;
    uint64_t names_left;
  };

  std::map<FileId, Known> known_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_HARD_LINK_FINDER_H_
