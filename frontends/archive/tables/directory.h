#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_DIRECTORY_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_DIRECTORY_H_

#include <deque>
#include <map>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "frontends/archive/tables/layout.h"

namespace kestrelfs::archive::live {

// One directory's table in memory, which ArkFS calls a metatable: its names, and the inodes that
// live in it. It is a value, with no lock.
class Directory {
 public:
  // Where a name leads.
  struct Target {
    uint64_t inode = 0;
    uint64_t home = 0;
    uint32_t type = 0;
  };
  using Names = std::map<std::string, Target, std::less<>>;

  explicit Directory(uint64_t id) : id_(id) {}

  // `freed` is as for UpdateInode.
  void Apply(const Edit& edit, std::vector<Pack>* freed = nullptr);
  // The edit that makes it from nothing.
  Edit Save() const;

  uint64_t id() const { return id_; }
  uint64_t parent() const { return parent_; }
  const Names& names() const { return names_; }
  const std::unordered_map<uint64_t, Entry>& inodes() const { return inodes_; }

  // These give null for what it lacks.
  const Target* FindName(std::string_view name) const;
  const Entry* FindInode(uint64_t inode) const;
  // The inode of a forwarded call that has had its effect, among the last kMaxRememberedCalls.
  std::optional<uint64_t> FindCall(uint64_t token) const;

  // No less than its table takes in the bucket, without the calls.
  size_t bytes() const { return bytes_; }
  bool removed() const;
  // It is removed, and no other inode lives in it.
  bool void_of_use() const { return removed() && inodes_.size() == inodes_.count(id_); }

 private:
  uint64_t id_;
  uint64_t parent_ = 0;
  size_t bytes_ = 0;
  Names names_;
  std::unordered_map<uint64_t, Entry> inodes_;
  std::unordered_map<uint64_t, uint64_t> calls_;
  std::deque<uint64_t> tokens_;  // Of calls_, the oldest first.
};

// Whether a writer could have made it. No name in one leads out of its directory.
bool IsSound(const Edit& edit);

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_DIRECTORY_H_
