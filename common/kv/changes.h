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

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_CHANGES_H_
