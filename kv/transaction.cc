#include "kv/transaction.h"

#include <lmdb.h>

#include "common/status.h"
#include "common/strings.h"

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

std::optional<std::string_view> Transaction::Get(Table table, std::string_view key) {
  MDB_val wanted = Val(key);
  MDB_val value;
  if (!status_.ok() || !Check(mdb_get(txn_, tables_[table.index], &wanted, &value))) return {};
  return View(value);
}

uint64_t Transaction::Count(Table table) {
  MDB_stat stat;
  return status_.ok() && Check(mdb_stat(txn_, tables_[table.index], &stat)) ? stat.ms_entries : 0;
}

void Transaction::Scan(Table table, std::string_view from, Visitor visit) {
  MDB_cursor* cursor = nullptr;
  if (!status_.ok() || !Check(mdb_cursor_open(txn_, tables_[table.index], &cursor))) return;
  MDB_val key = Val(from);
  MDB_val value;
  MDB_cursor_op move = from.empty() ? MDB_FIRST : MDB_SET_RANGE;
  while (Check(mdb_cursor_get(cursor, &key, &value, move)) && visit(View(key), View(value))) {
    move = MDB_NEXT;
  }
  mdb_cursor_close(cursor);
}

void Transaction::Put(Table table, std::string_view key, std::string_view value) {
  if (!status_.ok()) return;
  bytes_written_ += key.size() + value.size();
  MDB_val place = Val(key);
  MDB_val data = Val(value);
  // A refused insert hands back the old value, so a new key costs one descent, undo included.
  int code = mdb_put(txn_, tables_[table.index], &place, &data, MDB_NOOVERWRITE);
  if (code == MDB_KEYEXIST) {
    Remember(table, key, View(data));
    data = Val(value);
    code = mdb_put(txn_, tables_[table.index], &place, &data, 0);
  } else {
    Remember(table, key, std::nullopt);
  }
  Check(code);
}

void Transaction::Delete(Table table, std::string_view key) {
  const std::optional<std::string_view> old = Get(table, key);
  if (!old) return;
  Remember(table, key, old);
  bytes_written_ += key.size() + old->size();
  MDB_val place = Val(key);
  Check(mdb_del(txn_, tables_[table.index], &place, nullptr));
}

void Transaction::Remember(Table table, std::string_view key,
                           std::optional<std::string_view> value) {
  if (undoable_) undo_.push_back({table, std::string(key), std::optional<std::string>(value)});
}

absl::Status Transaction::Atomically(absl::FunctionRef<absl::Status()> step) {
  Require(!undoable_, "Atomically does not nest");
  undoable_ = true;
  const absl::Status outcome = step();
  undoable_ = false;
  for (; !undo_.empty(); undo_.pop_back()) {
    if (outcome.ok()) continue;
    const Undo& undo = undo_.back();
    if (undo.value) {
      Put(undo.table, undo.key, *undo.value);
    } else {
      Delete(undo.table, undo.key);
    }
  }
  return status_.ok() ? outcome : status_;
}

}  // namespace kestrelfs::kv
