// Reads a page of LMDB 0.9's B-trees, which LMDB has no call for. What it gives is only ever a hint
// of what to fetch from the disk, so a damaged page can mislead it, but do no harm.

#ifndef KESTRELFS_COMMON_KV_TREE_PAGE_H_
#define KESTRELFS_COMMON_KV_TREE_PAGE_H_

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace kestrelfs::kv {

// Borrows the page's bytes, and never reads beyond them.
class TreePage {
 public:
  // Pages in a row. None if `count` is 0.
  struct Run {
    uint64_t first = 0;
    size_t count = 0;
  };

  explicit TreePage(std::string_view bytes) : bytes_(bytes) {}

  uint64_t number() const;
  bool is_branch() const;
  size_t size() const;
  std::string_view KeyAt(size_t index) const;
  // The last node whose key is not above `key`, or the first.
  size_t Find(std::string_view key) const;
  // Of a branch.
  uint64_t ChildAt(size_t index) const;
  // Of a leaf: where a value is that has pages of its own.
  Run OverflowAt(size_t index) const;

 private:
  template <typename Integer>
  Integer Load(size_t offset) const;
  size_t NodeAt(size_t index) const;

  std::string_view bytes_;
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_TREE_PAGE_H_
