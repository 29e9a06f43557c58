#include "server/namespace/expect_contents.h"

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

void ExpectContents(kv::Transaction& txn, std::string_view from, size_t entries, size_t bytes) {
  constexpr size_t kSample = 8;
  std::vector<std::pair<std::string, uint64_t>> cold;
  size_t looked = 0;
  size_t visited = 0;
  size_t total = 0;
  v1::Inode inode;
  txn.Scan(kEntries, from, [&](std::string_view key, std::string_view value) {
    total += value.size();
    if (kv::ParseRecord(key, value, inode).ok() && IsContentApart(inode)) {
      total += std::min<uint64_t>(inode.size(), kMaxHeadBytes);
      ++looked;
      if (uint64_t asked = 0; txn.Expect(kContents, EncodeU64(inode.id()), asked))
        cold.emplace_back(EncodeU64(inode.id()), asked);
    }
    const bool warm = cold.empty() && (looked >= kSample || ++visited >= 8 * kSample);
    return --entries > 0 && total < bytes && !warm;
  });
  // Each round goes a level down.
  for (int round = 0; round < 3; ++round) {
    for (auto& [key, asked] : cold) txn.Expect(kContents, key, asked);
  }
}

}  // namespace kestrelfs::server
