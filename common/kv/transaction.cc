#include "common/kv/transaction.h"

#include <lmdb.h>

#include <array>

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::kv {

namespace {

MDB_val Val(std::string_view bytes) { return {bytes.size(), const_cast<char*>(bytes.data())}; }

std::string_view View(const MDB_val& val) {
  return {static_cast<const char*>(val.mv_data), val.mv_size};
}

}  // namespace

absl::Status LmdbStatus(int code) {
  if (code == MDB_SUCCESS) return absl::OkStatus();
  // Other errnos would read as facts about the user's path.
  const bool full = code == ENOSPC || code == EDQUOT || code == MDB_MAP_FULL;
  return Error(full ? ENOSPC : EIO, Cat("the server's database: ", mdb_strerror(code)));
}

bool Transaction::Check(int code) {
  if (code != MDB_NOTFOUND) status_.Update(LmdbStatus(code));
  return code == MDB_SUCCESS;
}

std::optional<std::string_view> Transaction::GetStored(Table table, std::string_view key) {
  MDB_val wanted = Val(key);
  MDB_val value;
  if (!status_.ok() || txn_ == nullptr ||
      !Check(mdb_get(txn_, tables_[table.index], &wanted, &value)))
    return {};
  return View(value);
}

const TableChanges& Transaction::StagedIn(Table table) const {
  static const TableChanges* const kNone = new TableChanges;
  return staged_ == nullptr ? *kNone : (*staged_)[table.index];
}

std::optional<std::string_view> Transaction::Get(Table table, std::string_view key) {
  for (const TableChanges* layer : {&StagedIn(table), &logged_[table.index]}) {
    if (const auto found = layer->find(key); found != layer->end() && status_.ok())
      return found->second;
  }
  return GetStored(table, key);
}

uint64_t Transaction::Count(Table table) {
  MDB_stat stat{};
  if (!status_.ok() || (txn_ != nullptr && !Check(mdb_stat(txn_, tables_[table.index], &stat))))
    return 0;
  uint64_t count = stat.ms_entries;
  const TableChanges& staged = StagedIn(table);
  for (const TableChanges* layer : {&staged, &logged_[table.index]}) {
    for (const auto& [key, change] : *layer) {
      if (layer == &staged || !staged.contains(key))
        count = count + (change ? 1 : 0) - (IsStored(table, key) ? 1 : 0);
    }
  }
  return count;
}

void Transaction::Scan(Table table, std::string_view from, Visitor visit, std::string_view prefix) {
  MDB_cursor* cursor = nullptr;
  if (!status_.ok() ||
      (txn_ != nullptr && !Check(mdb_cursor_open(txn_, tables_[table.index], &cursor))))
    return;
  MDB_val stored_key = Val(from);
  MDB_val stored_value;
  auto move = [&](MDB_cursor_op op) {
    return Check(mdb_cursor_get(cursor, &stored_key, &stored_value, op));
  };
  bool more_stored = cursor != nullptr && move(from.empty() ? MDB_FIRST : MDB_SET_RANGE);
  // Oldest first, so that a newer layer wins a tie.
  const std::array layers = {&logged_[table.index], &StagedIn(table)};
  std::array next = {layers[0]->lower_bound(from), layers[1]->lower_bound(from)};
  while (status_.ok()) {
    std::optional<std::string_view> key;
    std::optional<std::string_view> value;
    if (more_stored) {
      key = View(stored_key);
      value = View(stored_value);
    }
    for (size_t i = 0; i < layers.size(); ++i) {
      if (next[i] == layers[i]->end() || (key && *key < next[i]->first)) continue;
      key = next[i]->first;
      value = next[i]->second;
    }
    if (!key || !key->starts_with(prefix) || (value && !visit(*key, *value))) break;
    for (size_t i = 0; i < layers.size(); ++i) {
      if (next[i] != layers[i]->end() && next[i]->first == *key) ++next[i];
    }
    if (more_stored && View(stored_key) == *key) more_stored = move(MDB_NEXT);
  }
  if (cursor != nullptr) mdb_cursor_close(cursor);
}

void Transaction::Stage(Table table, std::string_view key, Change change) {
  Require(staged_ != nullptr, "a snapshot cannot write");
  // LMDB would refuse it only at the checkpoint, long after the commit.
  Require(IsKey(key), "a key does not fit LMDB");
  bytes_written_ += key.size() + (change ? change->size() : 0);
  const auto [entry, fresh] = (*staged_)[table.index].try_emplace(std::string(key));
  if (undoable_)
    undo_.push_back(
        {table, entry, fresh ? std::nullopt : std::optional<Change>(std::move(entry->second))});
  entry->second = std::move(change);
}

void Transaction::Put(Table table, std::string_view key, std::string value) {
  Stage(table, key, std::move(value));
}

void Transaction::Delete(Table table, std::string_view key) {
  if (Get(table, key)) Stage(table, key, std::nullopt);
}

absl::Status Transaction::Atomically(absl::FunctionRef<absl::Status()> step) {
  Require(!undoable_, "Atomically does not nest");
  undoable_ = true;
  const absl::Status outcome = step();
  undoable_ = false;
  for (; !outcome.ok() && !undo_.empty(); undo_.pop_back()) {
    Undo& undo = undo_.back();
    if (undo.previous) {
      undo.entry->second = *std::move(undo.previous);
    } else {
      (*staged_)[undo.table.index].erase(undo.entry);
    }
  }
  undo_.clear();
  return status_.ok() ? outcome : status_;
}

absl::Status StoreChanges(MDB_txn* txn, const std::vector<unsigned>& tables,
                          const Changes& changes) {
  for (size_t table = 0; table < changes.size(); ++table) {
    // The keys come in order, and a cursor need not descend again for one on the same page.
    MDB_cursor* cursor = nullptr;
    KFS_RETURN_IF_ERROR(LmdbStatus(mdb_cursor_open(txn, tables[table], &cursor)));
    for (const auto& [key, change] : changes[table]) {
      MDB_val place = Val(key);
      MDB_val data = Val(change ? *change : std::string_view());
      int code = change ? mdb_cursor_put(cursor, &place, &data, 0)
                        : mdb_cursor_get(cursor, &place, nullptr, MDB_SET);
      if (!change && code == MDB_SUCCESS) code = mdb_cursor_del(cursor, 0);
      if (code != MDB_NOTFOUND) KFS_RETURN_IF_ERROR(LmdbStatus(code));  // LMDB frees the cursor.
    }
    mdb_cursor_close(cursor);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::kv
