#ifndef KESTRELFS_COMMON_KV_CHANGES_H_
#define KESTRELFS_COMMON_KV_CHANGES_H_

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

namespace kestrelfs::kv {

// A value, or nothing for a deletion.
using Change = std::optional<std::string>;

// Writes that LMDB does not have yet.
using TableChanges = std::map<std::string, Change, std::less<>>;
using Changes = std::vector<TableChanges>;  // By table.

inline size_t CountChanges(const Changes& changes) {
  size_t count = 0;
  for (const TableChanges& table : changes) count += table.size();
  return count;
}

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_CHANGES_H_
