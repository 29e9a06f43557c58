#include "common/kv/shared_views.h"

#include <string>

#include "common/base/codec.h"
#include "common/base/strings.h"
#include "common/kv/database.h"

namespace kestrelfs::kv {
namespace {

constexpr std::string_view kViewPrefix = "view/";

std::string ViewKey(uint64_t id) { return Cat(kViewPrefix, EncodeU64(id)); }

uint64_t ViewIdIn(std::string_view key) { return Decoder(key.substr(kViewPrefix.size())).U64(); }

}  // namespace

void SharedViews::Announce(Transaction& txn, uint64_t id, std::shared_ptr<Snapshot> snapshot) {
  txn.Put(kMeta, ViewKey(id), std::string(txn.Get(kMeta, kPositionKey).value_or("")));
  const MutexLock lock(mutex_);
  held_[id] = std::move(snapshot);
}

std::vector<uint64_t> SharedViews::Retain(Transaction& txn,
                                          absl::FunctionRef<bool(uint64_t)> wanted) {
  std::vector<uint64_t> ids;
  auto add = [&](std::string_view key, std::string_view) {
    ids.push_back(ViewIdIn(key));
    return true;
  };
  txn.Scan(kMeta, kViewPrefix, add, kViewPrefix);
  std::erase_if(ids, [&](uint64_t id) {
    if (wanted(id)) return false;
    txn.Delete(kMeta, ViewKey(id));
    return true;
  });
  DropUnlisted(txn);
  return ids;
}

void SharedViews::Follow(std::string_view position, std::string_view key, std::string_view value) {
  if (!key.starts_with(kViewPrefix)) return;
  std::shared_ptr<Snapshot> snapshot;
  if (!position.empty() && position == value) snapshot = take_().value_or(nullptr);
  const MutexLock lock(mutex_);
  held_[ViewIdIn(key)] = std::move(snapshot);
}

void SharedViews::DropUnlisted(Transaction& txn) {
  const MutexLock lock(mutex_);
  std::erase_if(held_, [&](const auto& view) { return !txn.Get(kMeta, ViewKey(view.first)); });
}

std::shared_ptr<Snapshot> SharedViews::Find(uint64_t id) {
  const MutexLock lock(mutex_);
  const auto found = held_.find(id);
  return found == held_.end() ? nullptr : found->second;
}

}  // namespace kestrelfs::kv
