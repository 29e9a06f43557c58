#include "coord/txn/barrier.h"

#include "common/base/path.h"
#include "common/base/status.h"

namespace kestrelfs::coord {

std::unique_ptr<LockTable::Ticket> Barrier::Raise() {
  return std::make_unique<LockTable::Ticket>(
      locks_, LockTable::Request{{KeyView{}.Encode(), LockTable::Mode::kExclusive}});
}

absl::Status Barrier::RunAlone(absl::FunctionRef<absl::Status()> step) {
  const std::unique_ptr<LockTable::Ticket> ticket = Raise();
  if (!ticket->Await(clock_.Now() + std::chrono::seconds(1)))
    return Error(EBUSY, "still waiting for other changes");
  // A transaction in doubt has left locks on the keys' present owners.
  if (journal_.ActiveTransactions().active_size() > 0)
    return Error(EIO, "the coordinator needs a restart");
  return step();
}

}  // namespace kestrelfs::coord
