#ifndef KESTRELFS_COORD_TXN_BARRIER_H_
#define KESTRELFS_COORD_TXN_BARRIER_H_

#include <memory>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "coord/state/journal.h"
#include "coord/txn/lock_table.h"

namespace kestrelfs::coord {

// Keeps transactions away from a step that must not overlap with any, by the exclusive lock on the
// root, which they all share. The CoordinatorService owns it. Thread-safe.
class Barrier {
 public:
  Barrier(LockTable& locks, Journal& journal, const Clock& clock)
      : locks_(locks), journal_(journal), clock_(clock) {}

  // Runs `step` at a moment when no transaction is in progress. EBUSY if none comes soon.
  absl::Status RunAlone(absl::FunctionRef<absl::Status()> step);

  // All later transactions wait until the result is dropped.
  std::unique_ptr<LockTable::Ticket> Raise();

 private:
  LockTable& locks_;
  Journal& journal_;
  const Clock& clock_;
};

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_TXN_BARRIER_H_
