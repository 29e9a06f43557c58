// A directory's states are numbered objects, each written only if its number is free. To write one
// is to take the directory's lease, or to checkpoint its table.
//
// clang-format off
// Invariants:
//  - States are deleted only below one that has a table, and in rising order.
//  - The number 1 is never free again: its state is replaced, and not deleted.
//  - So a writer that finds the state before its own unchanged was the first to use its number.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_ARCHIVE_TABLES_STATES_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_TABLES_STATES_H_

#include <optional>
#include <string>
#include <vector>

#include "frontends/archive/tables/directory.h"
#include "frontends/archive/tables/origin.h"

namespace kestrelfs::archive::live {

// The newest state of a directory, as one writer has seen it.
struct State {
  uint64_t directory = 0;
  uint64_t number = 0;  // 0 if it has none yet. Its creator then leads it.
  uint32_t leader = 0;
  uint64_t position = 0;
  uint64_t base = 0;
  std::string seal;              // The object's first bytes, which have its checksum.
  std::vector<uint64_t> stored;  // The numbers that are not yet deleted.
};

// Reads and writes the states. The store must outlive it. Thread-safe.
class States {
 public:
  struct Loaded {
    State state;
    std::optional<Directory> table;  // Nothing if only its creator's log has it, or nothing does.
  };

  States(s3::ObjectStore& store, v1::archive::Root root)
      : store_(store), origin_(store, std::move(root)) {}

  absl::StatusOr<Loaded> Load(uint64_t directory);

  // Writes the state that follows, and updates `state`. Without a table, it keeps the last one.
  // EEXIST if another has come first.
  absl::Status Advance(State& state, uint32_t leader, uint64_t position, std::optional<Edit> table);

  // The same, to take the directory over. A put that was long on its way can bring a deleted state
  // back, so this also makes sure that none is newer.
  absl::Status Claim(State& state, uint32_t leader, uint64_t position, std::optional<Edit> table);

  s3::ObjectStore& store() const { return store_; }

 private:
  // ENOENT if a newer state has replaced what it was reading.
  absl::StatusOr<Loaded> TryLoad(uint64_t directory);
  void DeleteOlder(State& state);

  s3::ObjectStore& store_;
  Origin origin_;
};

}  // namespace kestrelfs::archive::live

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_TABLES_STATES_H_
