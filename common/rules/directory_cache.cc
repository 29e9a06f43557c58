#include "common/rules/directory_cache.h"

#include <xxhash.h>

#include "common/base/random.h"

namespace kestrelfs {

namespace {

// Names that were chosen to collide on one server will not on another.
const uint64_t kHashSeed = RandomId();

}  // namespace

DirectoryCache::DirectoryCache(size_t budget_bytes)
    : budget_bytes_(budget_bytes), index_(0, ByKey{&slots_}, ByKey{&slots_}) {}

size_t DirectoryCache::Hash(KeyView key) {
  return XXH3_64bits_withSeed(key.name.data(), key.name.size(), key.parent ^ kHashSeed);
}

size_t DirectoryCache::Cost(KeyView key, const Acls* acls) {
  constexpr size_t kIndexBytes = 12;  // At the index's lowest load.
  constexpr size_t kInlineName = 16;
  constexpr size_t kMallocOverhead = 24;
  constexpr size_t kAclOverhead = 160;
  return sizeof(Slot) + kIndexBytes +
         (acls == nullptr ? 0 : kAclOverhead + acls->access.size() + acls->inherited.size()) +
         (key.name.size() > kInlineName ? key.name.size() + kMallocOverhead : 0);
}

std::optional<Node> DirectoryCache::Find(KeyView key) const {
  const auto found = index_.find(key);
  if (found == index_.end()) return std::nullopt;
  const Slot& slot = slots_[*found];
  // Testing first keeps hot slots shared between cores' caches.
  if (!slot.used.load(std::memory_order_relaxed)) slot.used.store(true, std::memory_order_relaxed);
  return Node{slot.id,   slot.mode, slot.uid, slot.gid, slot.has_acls ? acls_.at(*found) : nullptr,
              slot.quota};
}

void DirectoryCache::Insert(KeyView key, const Node& directory) {
  Erase(key);
  const size_t cost = Cost(key, directory.acls.get());
  while (!index_.empty() && bytes_ + cost > budget_bytes_) EvictOne();
  if (free_.empty()) {
    free_.push_back(slots_.size());
    slots_.emplace_back();
  }
  const uint32_t number = free_.back();
  free_.pop_back();
  Slot& slot = slots_[number];
  slot.parent = key.parent;
  slot.id = directory.id;
  slot.uid = directory.uid;
  slot.gid = directory.gid;
  slot.mode = directory.mode;
  slot.quota = directory.quota;
  slot.used = true;
  slot.name.assign(key.name.begin(), key.name.end());
  index_.insert(number);
  slot.has_acls = directory.acls != nullptr;
  if (slot.has_acls) acls_[number] = directory.acls;
  bytes_ += cost;
}

void DirectoryCache::Erase(KeyView key) {
  const auto found = index_.find(key);
  if (found == index_.end()) return;
  Slot& slot = slots_[*found];
  bytes_ -= Cost(key, slot.has_acls ? acls_.extract(*found).mapped().get() : nullptr);
  free_.push_back(*found);
  index_.erase(found);
  slot.id = 0;
  slot.name.clear();
}

void DirectoryCache::Clear() {
  index_.clear();
  acls_.clear();
  free_.clear();
  slots_.clear();
  bytes_ = hand_ = 0;
}

void DirectoryCache::EvictOne() {
  for (;;) {
    hand_ = (hand_ + 1) % slots_.size();
    const Slot& slot = slots_[hand_];
    if (slot.id != 0 && !slot.used.exchange(false)) return Erase(slot.key());
  }
}

}  // namespace kestrelfs
