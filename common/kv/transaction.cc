#include "common/kv/transaction.h"

#include <lmdb.h>

#include <algorithm>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/prefetcher.h"

namespace kestrelfs::kv {

namespace {

MDB_val Val(std::string_view bytes) { return {bytes.size(), const_cast<char*>(bytes.data())}; }

std::string_view View(const MDB_val& val) {
  return {static_cast<const char*>(val.mv_data), val.mv_size};
}

constexpr uint32_t kLookupsPerLook = 128;

// Keeps the disk ahead of one scan, by more the longer that goes on.
class ScanAhead {
 public:
  ScanAhead(const Stored& stored, Table table, std::string_view prefix)
      : stored_(stored), table_(table), prefix_(prefix) {}

  // `key` is in LMDB's page.
  void Pass(std::string_view key) {
    constexpr size_t kShortScan = 4;
    constexpr uint32_t kLeavesPerLook = 16;
    const uintptr_t leaf = reinterpret_cast<uintptr_t>(key.data()) / (4 * kKiB);
    if (stored_.warmth == nullptr || ++passed_ < kShortScan || std::exchange(leaf_, leaf) == leaf)
      return;
    asked_ -= std::min<size_t>(asked_, 1);
    if (!stored_.warmth->ShouldLook(kLeavesPerLook)) return;
    window_ = std::min(2 * window_, kMaxLeavesAhead);
    asked_ = Prefetcher(stored_.txn, *stored_.warmth, table_.index)
                 .AskAfter(key, prefix_, asked_ + 1, window_);
  }

 private:
  const Stored& stored_;
  const Table table_;
  const std::string_view prefix_;
  size_t passed_ = 0;
  uintptr_t leaf_ = 0;
  size_t window_ = 1;
  size_t asked_ = 0;  // Of the leaves after this one.
};

}  // namespace

absl::Status LmdbStatus(int code) {
  if (code == MDB_SUCCESS) return absl::OkStatus();
  // Other errnos would read as facts about the user's path.
  const bool full = code == ENOSPC || code == EDQUOT || code == MDB_MAP_FULL;
  return Error(full ? ENOSPC : EIO, Cat("the server's database: ", mdb_strerror(code)));
}

Transaction::Transaction(const Stored& stored, std::initializer_list<const Changes*> commits,
                         Changes* staged)
    : stored_(stored), staged_(staged) {
  if (staged != nullptr) layers_.push_back(staged);
  for (const Changes* layer : commits) {
    if (layer != nullptr) layers_.push_back(layer);
  }
}

bool Transaction::Check(int code) {
  if (code != MDB_NOTFOUND) status_.Update(LmdbStatus(code));
  return code == MDB_SUCCESS;
}

bool Transaction::MayBeCold() {
  return stored_.warmth != nullptr && stored_.warmth->ShouldLook(kLookupsPerLook);
}

bool Transaction::Expect(Table table, std::string_view key, uint64_t& asked) {
  if (stored_.warmth == nullptr) return false;
  const uint64_t missing = Prefetcher(stored_.txn, *stored_.warmth, table.index).AskFor(key, asked);
  if (missing != 0) asked = missing;
  return missing != 0;
}

void Transaction::GiveUpIfCold(Table table, std::string_view key) {
  if (asked_ == nullptr || !status_.ok() || !MayBeCold() || !Expect(table, key, *asked_)) return;
  gave_up_ = true;
  status_ = absl::CancelledError();  // Never seen by a caller, and free to make.
}

bool Transaction::WithoutWaiting(uint64_t& asked, absl::FunctionRef<void()> reads) {
  asked_ = &asked;
  reads();
  asked_ = nullptr;
  if (gave_up_) status_ = absl::OkStatus();
  return !std::exchange(gave_up_, false);
}

std::optional<std::string_view> Transaction::GetStored(Table table, std::string_view key) {
  MDB_val wanted = Val(key);
  MDB_val value;
  GiveUpIfCold(table, key);
  if (!status_.ok() || stored_.txn == nullptr ||
      !Check(mdb_get(stored_.txn, stored_.tables[table.index], &wanted, &value)))
    return {};
  return View(value);
}

std::optional<std::string_view> Transaction::Get(Table table, std::string_view key) {
  for (const Changes* layer : layers_) {
    const TableChanges& changes = (*layer)[table.index];
    if (const auto found = changes.find(key); found != changes.end() && status_.ok())
      return found->second;
  }
  return GetStored(table, key);
}

bool Transaction::MayHaveAny(Table table) {
  auto has_changes = [&](const Changes* layer) { return !(*layer)[table.index].empty(); };
  return std::ranges::any_of(layers_, has_changes) || Count(table) > 0;
}

uint64_t Transaction::Count(Table table) {
  MDB_stat stat{};
  if (!status_.ok() ||
      (stored_.txn != nullptr && !Check(mdb_stat(stored_.txn, stored_.tables[table.index], &stat))))
    return 0;
  uint64_t count = stat.ms_entries;
  for (auto layer = layers_.begin(); layer != layers_.end(); ++layer) {
    for (const auto& change : (**layer)[table.index]) {
      auto hides = [&](const Changes* newer) {
        return (*newer)[table.index].contains(change.first);
      };
      if (std::none_of(layers_.begin(), layer, hides))
        count = count + (change.second ? 1 : 0) - (IsStored(table, change.first) ? 1 : 0);
    }
  }
  return count;
}

void Transaction::Scan(Table table, std::string_view from, Visitor visit, std::string_view prefix) {
  MDB_cursor* cursor = nullptr;
  GiveUpIfCold(table, from);
  if (!status_.ok() || (stored_.txn != nullptr &&
                        !Check(mdb_cursor_open(stored_.txn, stored_.tables[table.index], &cursor))))
    return;
  MDB_val stored_key = Val(from);
  MDB_val stored_value;
  auto move = [&](MDB_cursor_op op) {
    return Check(mdb_cursor_get(cursor, &stored_key, &stored_value, op));
  };
  bool more_stored = cursor != nullptr && move(from.empty() ? MDB_FIRST : MDB_SET_RANGE);
  ScanAhead ahead(stored_, table, prefix);

  // Oldest first, so that a newer layer wins a tie.
  using Place = TableChanges::const_iterator;
  absl::InlinedVector<std::pair<Place, Place>, kMostLayers> rests;
  for (auto layer = layers_.rbegin(); layer != layers_.rend(); ++layer) {
    const TableChanges& changes = (**layer)[table.index];
    if (!changes.empty()) rests.emplace_back(changes.lower_bound(from), changes.end());
  }
  while (status_.ok()) {
    std::optional<std::string_view> key;
    std::optional<std::string_view> value;
    if (more_stored) {
      key = View(stored_key);
      value = View(stored_value);
    }
    for (const auto& [next, end] : rests) {
      if (next == end || (key && *key < next->first)) continue;
      key = next->first;
      value = next->second;
    }
    if (!key || !key->starts_with(prefix) || (value && !visit(*key, *value))) break;
    for (auto& [next, end] : rests) {
      if (next != end && next->first == *key) ++next;
    }
    if (more_stored && View(stored_key) == *key) {
      ahead.Pass(View(stored_key));
      more_stored = move(MDB_NEXT);
    }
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
