#ifndef KESTRELFS_KV_TRANSACTION_H_
#define KESTRELFS_KV_TRANSACTION_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "kv/lmdb_fwd.h"

namespace kestrelfs::kv {

// A table's place in the list given to Database::Open.
struct Table {
  size_t index;
};

// A snapshot, or the one transaction that may write. The views that it gives out last until its
// next write or its end.
//
// A failure of the database sticks: that call and later ones act as if the tables were empty, and
// status() tells. Check it before trusting what was read.
class Transaction {
 public:
  using Visitor = absl::FunctionRef<bool(std::string_view key, std::string_view value)>;

  Transaction(MDB_txn* txn, const std::vector<unsigned>& tables) : txn_(txn), tables_(tables) {}
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;

  std::optional<std::string_view> Get(Table table, std::string_view key);
  uint64_t Count(Table table);

  // Visits keys in order, from the first that is not below `from`, until `visit` returns false.
  // The visitor must not write.
  void Scan(Table table, std::string_view from, Visitor visit);

  void Put(Table table, std::string_view key, std::string_view value);
  void Delete(Table table, std::string_view key);

  // Runs `step`, and undoes its writes if it fails. Calls do not nest.
  absl::Status Atomically(absl::FunctionRef<absl::Status()> step);

  size_t bytes_written() const { return bytes_written_; }
  const absl::Status& status() const { return status_; }

 private:
  struct Undo {
    Table table;
    std::string key;
    std::optional<std::string> value;
  };

  bool Check(int code);
  void Remember(Table table, std::string_view key, std::optional<std::string_view> value);

  MDB_txn* const txn_;
  const std::vector<unsigned>& tables_;
  absl::Status status_;
  size_t bytes_written_ = 0;
  bool undoable_ = false;
  std::vector<Undo> undo_;
};

// An LMDB return code as a status.
absl::Status LmdbStatus(int code);

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_KV_TRANSACTION_H_
