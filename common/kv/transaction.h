#ifndef KESTRELFS_COMMON_KV_TRANSACTION_H_
#define KESTRELFS_COMMON_KV_TRANSACTION_H_

#include <cstdint>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/kv/changes.h"
#include "common/kv/lmdb_fwd.h"

namespace kestrelfs::kv {

// A table's place in the list given to Database::Open.
struct Table {
  size_t index;
};

// Whether LMDB takes it.
inline bool IsKey(std::string_view key) { return !key.empty() && key.size() <= 511; }

class Warmth;

// LMDB's side of a transaction. With a null `txn`, nothing is stored.
struct Stored {
  MDB_txn* txn;
  const std::vector<unsigned>& tables;
  Warmth* warmth = nullptr;  // Without it, no page is fetched ahead.
  uint32_t format = UINT32_MAX;
};

// A snapshot, or the one transaction that may write, on the stack of one thread. It reads through
// its own writes, then the commits that LMDB lacks, and then LMDB. The views that it gives out last
// until its next write or its end.
//
// A failure of the database sticks: that call and later ones act as if the tables were empty, and
// status() tells. Check it before trusting what was read.
class Transaction {
 public:
  using Visitor = absl::FunctionRef<bool(std::string_view key, std::string_view value)>;

  // Writes go to `staged`, which is null for a snapshot. `commits` has the newest first, and may
  // have nulls.
  Transaction(const Stored& stored, std::initializer_list<const Changes*> commits, Changes* staged);
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;

  std::optional<std::string_view> Get(Table table, std::string_view key);

  // It takes a lookup for each of the table's keys in the log.
  uint64_t Count(Table table);
  // False only if it is empty. It takes no lookup.
  bool MayHaveAny(Table table);

  // Visits keys in order, from the first that is not below `from`, until `visit` returns false.
  // The visitor must not write. It ends with the keys that start with `prefix`, which spares it a
  // walk over logged deletions beyond them.
  void Scan(Table table, std::string_view from, Visitor visit, std::string_view prefix = {});

  void Put(Table table, std::string_view key, std::string value);
  void Delete(Table table, std::string_view key);

  // Runs `step`, and undoes its writes if it fails. Calls do not nest.
  absl::Status Atomically(absl::FunctionRef<absl::Status()> step);

  // Whether it is worth calling Expect, since pages may be missing from memory.
  bool MayBeCold();
  // Starts to fetch a page that a Get will need. Returns whether one was missing. A second call
  // waits for that, and goes on to the next.
  bool Expect(Table table, std::string_view key, uint64_t& asked);
  // Runs `reads`, whose results are void if this returns false: they have needed a page that is not
  // in memory. That is then on its way, and `asked` has its number. The next try waits for that
  // one.
  bool WithoutWaiting(uint64_t& asked, absl::FunctionRef<void()> reads);

  // Whether LMDB itself has the key.
  bool IsStored(Table table, std::string_view key) { return GetStored(table, key).has_value(); }

  // Whether all that it writes must mean the same to the first release.
  bool keeps_first_format() const { return stored_.format == 1; }

  size_t bytes_written() const { return bytes_written_; }
  const absl::Status& status() const { return status_; }

 private:
  struct Undo {
    Table table;
    TableChanges::iterator entry;
    std::optional<Change> previous;
  };

  bool Check(int code);
  std::optional<std::string_view> GetStored(Table table, std::string_view key);
  void GiveUpIfCold(Table table, std::string_view key);
  void Stage(Table table, std::string_view key, Change change);

  static constexpr size_t kMostLayers = 4;

  const Stored stored_;
  absl::InlinedVector<const Changes*, kMostLayers> layers_;  // The newest first.
  Changes* const staged_;
  uint64_t* asked_ = nullptr;  // During WithoutWaiting.
  bool gave_up_ = false;
  absl::Status status_;
  size_t bytes_written_ = 0;
  bool undoable_ = false;
  std::vector<Undo> undo_;
};

// Makes the changes in an LMDB write transaction.
absl::Status StoreChanges(MDB_txn* txn, const std::vector<unsigned>& tables,
                          const Changes& changes);

// An LMDB return code as a status.
absl::Status LmdbStatus(int code);

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_TRANSACTION_H_
