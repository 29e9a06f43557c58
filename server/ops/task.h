#ifndef KESTRELFS_SERVER_OPS_TASK_H_
#define KESTRELFS_SERVER_OPS_TASK_H_

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/path.h"
#include "common/rpc/server/server.h"

namespace kestrelfs::server {

// What a lookup found at a key that is not a directory. Nothing invalidates such a finding, so it
// serves only the one operation that was waiting for it.
struct Finding {
  std::string key;    // Encoded.
  uint32_t mode = 0;  // 0 if the key is vacant.
  std::string link_target;
};

// A clone's source, with shares that nothing else has. It is used once, or becomes garbage.
struct Loan {
  v1::Inode inode;
  bool taken = false;  // By the present run.
};

// An operation in progress. It never blocks a thread: it is put aside with the reason, and later
// runs again from the start. It is moved to whichever queue or thread has it next, and so needs no
// lock.
struct Task {
  enum class Need {
    kNothing,
    kDirectory,  // The one at `wanted_key`.
    kForward,    // To `owner`.
    kWait,       // For a new map, the end of a pause, or the release of any `wanted_key`.
    kCommit,     // For the one in progress.
    kLoan,       // From `owner`.
    kPage,       // From the disk.
    kHandover,   // To `owner`, of `arrival`. What this run has written stays.
  };

  std::shared_ptr<const rpc::Incoming> incoming;
  const v1::Op* op = nullptr;
  std::vector<Finding> findings;
  // See OpContext::AwaitLocksUnder: of the coordinator's transactions, and of handovers.
  std::optional<std::array<uint64_t, 2>> last_awaited;
  bool paused = false;  // It has begun a pause.
  int cold_runs = 0;
  uint64_t asked_page = 0;

  bool after_commit = false;  // It has waited for one, and so runs on the writer's thread.
  int runs = 0;               // On a follower, those that the primary has not confirmed.
  Need need = Need::kNothing;
  std::string wanted_key;
  uint64_t wanted_snapshot = 0;
  std::shared_ptr<Loan> loan;
  std::shared_ptr<v1::Op> arrival;
  uint64_t pauses_before_loan = 0;
  uint32_t owner = 0;

  Instant deadline() const { return rpc::DeadlineOf(*op, incoming->received); }
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_OPS_TASK_H_
