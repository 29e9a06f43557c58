#include "common/replication/history.h"

#include "common/base/codec.h"
#include "common/base/strings.h"
#include "common/kv/record.h"

namespace kestrelfs::replication {

namespace {

using kv::kPositionKey;

std::string EntryKey(uint64_t index) { return "history/" + EncodeU64(index); }

void AddKey(size_t table, std::string_view key, v1::HistoryEntry& entry) {
  std::string& added = *entry.add_keys();
  added.reserve(1 + key.size());
  added.append(1, static_cast<char>(table)).append(key);
}

}  // namespace

absl::StatusOr<v1::Position> ReadPosition(kv::Transaction& txn) {
  v1::Position position;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kPositionKey, position).status());
  return position;
}

absl::StatusOr<std::optional<v1::HistoryEntry>> ReadEntry(kv::Transaction& txn, uint64_t index) {
  v1::HistoryEntry entry;
  KFS_ASSIGN_OR_RETURN(const bool found, kv::GetRecord(txn, kv::kMeta, EntryKey(index), entry));
  return found ? std::optional(std::move(entry)) : std::nullopt;
}

absl::StatusOr<v1::Tail> ReadTail(kv::Transaction& txn) {
  v1::Tail tail;
  if (txn.Get(kv::kMeta, kTornKey)) return tail;
  KFS_ASSIGN_OR_RETURN(const v1::Position position, ReadPosition(txn));
  KFS_ASSIGN_OR_RETURN(auto entry, ReadEntry(txn, position.index()));
  if (!entry) return tail;
  tail.set_index(position.index());
  tail.set_stamp(entry->stamp());
  tail.set_previous_stamp(entry->previous_stamp());
  tail.mutable_keys()->Swap(entry->mutable_keys());
  return tail;
}

absl::Status ExtendHistory(kv::Transaction& txn, const kv::Changes& staged, uint64_t stamp,
                           size_t budget) {
  KFS_ASSIGN_OR_RETURN(v1::Position position, ReadPosition(txn));
  v1::HistoryEntry entry;
  entry.set_stamp(stamp);
  entry.set_previous_stamp(position.stamp());
  position.set_stamp(stamp);
  for (size_t table = 0; table < staged.size(); ++table) {
    for (const auto& [key, change] : staged[table]) AddKey(table, key, entry);
  }
  for (; position.bytes() > budget && position.oldest() < position.index();
       position.set_oldest(position.oldest() + 1)) {
    const std::string key = EntryKey(position.oldest());
    position.set_bytes(position.bytes() - txn.Get(kv::kMeta, key).value_or("").size());
    txn.Delete(kv::kMeta, key);
    AddKey(kv::kMeta.index, key, entry);
  }
  position.set_index(position.index() + 1);
  const std::string key = EntryKey(position.index());
  AddKey(kv::kMeta.index, key, entry);
  AddKey(kv::kMeta.index, kPositionKey, entry);
  kv::PutRecord(txn, kv::kMeta, key, entry);
  position.set_bytes(position.bytes() + txn.Get(kv::kMeta, key).value_or("").size());
  kv::PutRecord(txn, kv::kMeta, kPositionKey, position);
  return txn.status();
}

}  // namespace kestrelfs::replication
