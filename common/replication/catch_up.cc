#include "common/replication/catch_up.h"

#include "common/base/limits.h"
#include "common/base/strings.h"
#include "common/kv/record.h"

namespace kestrelfs::replication {

Parts CutIntoParts(const kv::Changes& changes) {
  Parts parts(1);
  size_t bytes = 0;
  for (uint32_t table = 0; table < changes.size(); ++table) {
    for (const auto& [key, value] : changes[table]) {
      if (bytes >= kMessageTargetBytes) {
        parts.back().set_more(true);
        parts.emplace_back();
        bytes = 0;
      }
      v1::ReplicateOp::Change& change = *parts.back().add_changes();
      change.set_table(table);
      change.set_key(key);
      if (value) change.set_value(*value);
      bytes += key.size() + change.value().size();
    }
  }
  return parts;
}

absl::Status ApplyParts(const Parts& parts, kv::Database& database) {
  auto mark = [](kv::Transaction& txn) {
    kv::PutRecord(txn, kv::kMeta, kTornKey, v1::Counter());
    return absl::OkStatus();
  };
  if (parts.back().wipe()) {
    KFS_RETURN_IF_ERROR(database.WriteLocally(mark));
    KFS_RETURN_IF_ERROR(database.Wipe());
  }
  return database.WriteLocally([&](kv::Transaction& txn) {
    const std::string position(
        txn.Get(kv::kMeta, kTornKey) ? "" : txn.Get(kv::kMeta, kv::kPositionKey).value_or(""));
    for (const v1::ReplicateOp& part : parts) {
      for (const v1::ReplicateOp::Change& change : part.changes()) {
        const kv::Table table{change.table()};
        if (table.index >= database.tables() || !kv::IsKey(change.key()) ||
            kv::IsLocal(table, change.key())) {
          return Error(EPROTO, "the primary has sent a record that this replica cannot keep");
        }
        if (table.index == kv::kMeta.index && change.has_value())
          database.views().Follow(position, change.key(), change.value());
        change.has_value() ? txn.Put(table, change.key(), change.value())
                           : txn.Delete(table, change.key());
      }
    }
    database.views().DropUnlisted(txn);
    if (parts.back().torn()) return mark(txn);
    txn.Delete(kv::kMeta, kTornKey);
    return absl::OkStatus();
  });
}

absl::StatusOr<CatchUp> CatchUp::From(kv::Database& database, const v1::Tail& follower,
                                      bool in_sync) {
  CatchUp plan(database, 0);
  plan.base_.reset();
  KFS_RETURN_IF_ERROR(database.ReadLocally([&](kv::Transaction& txn) {
    KFS_ASSIGN_OR_RETURN(const v1::Position own, ReadPosition(txn));
    if (in_sync && follower.index() > own.index() + 1) {
      return Error(ERANGE, Cat("another replica has ", follower.index(),
                               " transactions, and this one only ", own.index()));
    }
    auto shares = [&](uint64_t index, uint64_t stamp) {
      if (index == 0 || index == own.index()) return index != 0 && stamp == own.stamp();
      const auto next = ReadEntry(txn, index + 1).value_or(std::nullopt);
      return next && next->previous_stamp() == stamp;
    };
    if (shares(follower.index(), follower.stamp())) {
      plan.base_ = follower.index();
    } else if (follower.index() > 0 && shares(follower.index() - 1, follower.previous_stamp())) {
      plan.base_ = follower.index() - 1;  // Its last transaction never committed.
      plan.undone_ = follower.keys();
    }
    return absl::OkStatus();
  }));
  return plan;
}

size_t CatchUp::AddValues(kv::Transaction& txn,
                          const google::protobuf::RepeatedPtrField<std::string>& keys,
                          kv::Changes& changes) const {
  size_t bytes = 0;
  for (const std::string_view coded : keys) {
    const size_t table = coded.empty() ? SIZE_MAX : static_cast<uint8_t>(coded.front());
    if (table >= database_.tables()) continue;
    const auto [place, fresh] = changes[table].try_emplace(std::string(coded.substr(1)));
    if (!fresh) continue;
    place->second = txn.Get({table}, place->first);
    bytes += coded.size() + (place->second ? place->second->size() : 0);
  }
  return bytes;
}

void CatchUp::AddPage(kv::Transaction& txn, Cursor& cursor, kv::Changes& changes) const {
  for (size_t bytes = 0; cursor.table < database_.tables(); ++cursor.table) {
    const std::string from = std::exchange(cursor.key, {});
    txn.Scan({cursor.table}, from, [&](std::string_view key, std::string_view value) {
      if (bytes >= kCatchUpBytes) {
        cursor.key = key;
        return false;
      }
      if (!kv::IsLocal({cursor.table}, key)) changes[cursor.table].emplace(key, value);
      bytes += key.size() + value.size();
      return true;
    });
    if (!cursor.key.empty()) return;
  }
}

absl::StatusOr<CatchUp::Step> CatchUp::Next() {
  kv::Changes changes(database_.tables());
  bool wipe = false;
  Step step;
  KFS_RETURN_IF_ERROR(database_.ReadLocally([&](kv::Transaction& txn) {
    KFS_ASSIGN_OR_RETURN(const v1::Position own, ReadPosition(txn));
    wipe = !base_ || *base_ + 1 < own.oldest();
    if (wipe) copying_ = Cursor();
    uint64_t base = wipe ? own.index() : base_.value_or(0);
    AddValues(txn, std::exchange(undone_, {}), changes);
    for (size_t bytes = 0; base < own.index() && bytes < kCatchUpBytes;) {
      KFS_ASSIGN_OR_RETURN(const auto entry, ReadEntry(txn, ++base));
      if (!entry) return Error(EIO, "the history has a gap");
      bytes += AddValues(txn, entry->keys(), changes);
    }
    base_ = base;
    if (copying_) {
      AddPage(txn, *copying_, changes);
      if (copying_->table == database_.tables()) copying_.reset();
    }
    if (!copying_ && base == own.index()) step.index = base;
    return absl::OkStatus();
  }));
  step.parts = CutIntoParts(changes);
  step.parts.back().set_wipe(wipe);
  step.parts.back().set_torn(!step.index);
  return step;
}

}  // namespace kestrelfs::replication
