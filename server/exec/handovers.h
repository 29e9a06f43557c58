// Renames a file from this MNode to another, in two commits. The sender locks the old name, and
// stores a record of the handover. The receiver's commit of the new name is the decision. The
// sender then answers, and drops the old name with whatever it commits next.
//
// clang-format off
// Invariants:
//  - The file leaves only once its lock and its record are durable, and it is sent only once.
//  - The receiver resolves both paths again, so the rename is one moment: that of its commit.
//  - The receiver waits for no lock on the new name, and for one on a path only for two seconds.
//  - It keeps each outcome until the sender has said that it has durably acted on it.
//  - The sender unlocks only on an outcome, or if the file has provably not been taken.
//  - In any doubt it cancels, which gives the outcome, and makes that a refusal if there was none.
//  - A file that comes back before its old name is dropped takes its content record from that.
//  - A pause, a migration and a drain each stop new handovers, and wait for the others to end.
// clang-format on

#ifndef KESTRELFS_SERVER_EXEC_HANDOVERS_H_
#define KESTRELFS_SERVER_EXEC_HANDOVERS_H_

#include <atomic>
#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <string_view>
#include <utility>
#include <vector>

#include "common/base/mutex.h"
#include "common/kv/database.h"
#include "common/rpc/cluster.h"
#include "server/namespace/handover_records.h"
#include "server/ops/task.h"

namespace kestrelfs::server {

// The sender's side, between its two commits. The Executor owns it, and stops the connector before
// it goes. Thread-safe, and it never waits.
class Handovers {
 public:
  struct Outcome {
    HandoverId id;
    std::optional<int64_t> arrived_ns;
  };

  // `on_outcome` is called on any thread, when there are some to take.
  Handovers(const Clock& clock, uint32_t group, kv::Database& database, SilentReceivers& silent,
            std::function<rpc::ViewPtr()> view, std::function<void()> on_outcome)
      : clock_(clock),
        group_(group),
        database_(database),
        silent_(silent),
        view_(std::move(view)),
        on_outcome_(std::move(on_outcome)) {}

  // Sends the tasks' files, whose records have committed, and answers the tasks.
  void Send(std::vector<Task> tasks);
  // Cancels the stored handovers that nobody is seeing to: an earlier primary's, and those whose
  // receivers have not answered. Call it every so often.
  void CancelStranded() { CancelStored({}); }
  // Cancels the handover of that encoded key. Its receiver may be waiting for a directory that the
  // coordinator has locked, while that waits for the handover.
  void CancelAt(std::string_view key) { CancelStored(key); }

  bool has_outcomes() const { return has_outcomes_; }
  // For the writer. One that then fails to commit counts as stranded.
  std::vector<Outcome> TakeOutcomes();

 private:
  class Parcel;

  // A handover, and the task that waits for it, if any.
  struct Item {
    HandoverId id;
    std::optional<Task> task;
  };

  void CancelStored(std::string_view key);
  void Dispatch(std::vector<Item> items, bool cancel);
  // With no outcome, it is stranded.
  void Settle(HandoverId id, std::optional<Outcome> outcome);

  const Clock& clock_;
  const uint32_t group_;
  kv::Database& database_;
  SilentReceivers& silent_;
  const std::function<rpc::ViewPtr()> view_;
  const std::function<void()> on_outcome_;

  std::atomic<bool> has_outcomes_ = false;
  Mutex mutex_;
  std::set<HandoverId> attended_ ABSL_GUARDED_BY(mutex_);
  std::set<HandoverId> suspects_ ABSL_GUARDED_BY(mutex_);  // Unattended at the last look.
  std::vector<Outcome> outcomes_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_EXEC_HANDOVERS_H_
