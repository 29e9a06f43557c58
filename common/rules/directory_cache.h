#ifndef KESTRELFS_COMMON_RULES_DIRECTORY_CACHE_H_
#define KESTRELFS_COMMON_RULES_DIRECTORY_CACHE_H_

#include <atomic>
#include <cstdint>
#include <deque>
#include <optional>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/container/inlined_vector.h"
#include "common/base/path.h"
#include "common/rules/access.h"

namespace kestrelfs {

// The directories that a server knows, under a memory budget, with CLOCK eviction. It has no lock,
// so its owner guards it: calls of Find may overlap each other, but no other call.
class DirectoryCache {
 public:
  explicit DirectoryCache(size_t budget_bytes);
  DirectoryCache(const DirectoryCache&) = delete;
  DirectoryCache& operator=(const DirectoryCache&) = delete;

  std::optional<Node> Find(KeyView key) const;
  void Insert(KeyView key, const Node& directory);
  void Erase(KeyView key);
  void Clear();

  size_t size() const { return index_.size(); }
  size_t bytes() const { return bytes_; }

 private:
  struct Slot {
    uint64_t parent = 0;
    uint64_t id = 0;  // 0 in a free slot.
    uint32_t uid = 0;
    uint32_t gid = 0;
    uint32_t quota = 0;
    uint16_t mode = 0;
    mutable std::atomic<bool> used = false;
    bool has_acls = false;
    absl::InlinedVector<char, 16> name;

    KeyView key() const { return {parent, {name.data(), name.size()}}; }
  };

  // The index holds slot numbers, which keeps its spare capacity cheap.
  struct ByKey {
    using is_transparent = void;  // NOLINT(readability-identifier-naming)
    const std::deque<Slot>* slots;

    KeyView Key(uint32_t slot) const { return (*slots)[slot].key(); }
    static KeyView Key(KeyView key) { return key; }
    size_t operator()(const auto& item) const { return Hash(Key(item)); }
    bool operator()(const auto& a, const auto& b) const { return Key(a) == Key(b); }
  };

  static size_t Hash(KeyView key);
  static size_t Cost(KeyView key, const Acls* acls);
  void EvictOne();

  const size_t budget_bytes_;
  size_t bytes_ = 0;
  size_t hand_ = 0;
  std::deque<Slot> slots_;
  std::vector<uint32_t> free_;
  absl::flat_hash_map<uint32_t, std::shared_ptr<const Acls>> acls_;  // By slot. Few have any.
  absl::flat_hash_set<uint32_t, ByKey, ByKey> index_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_RULES_DIRECTORY_CACHE_H_
