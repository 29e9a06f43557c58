#ifndef KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_
#define KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_

#include <atomic>
#include <cstdint>
#include <optional>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// The files that clients say they have open. It lives in memory only: clients repeat themselves
// well within the reclaim delay, which also runs from the MNode's start. The MNode's role owns it.
// Thread-safe.
class OpenFileLeases {
 public:
  // From an inode to its oldest generation that is open.
  using Snapshot = absl::flat_hash_map<uint64_t, uint64_t>;

  OpenFileLeases(const Clock& clock, Duration reclaim_delay)
      : clock_(clock), reclaim_delay_(reclaim_delay) {}

  absl::Status Replace(const v1::HoldOp& hold);
  // How long a client with no news may stay silent. It grows with their number.
  Duration Interval();

  // Also forgets the clients whose leases have run out. Call it every second or so.
  Snapshot Current();

  // The age of the oldest write in flight, among the clients that were heard from within `grace`.
  // Nothing until they have all had time to say.
  std::optional<Duration> OldestWrite(Duration grace);

  // Notes that a client has just been heard from.
  void Touch(uint64_t client);

  // Whether its locks have lapsed.
  bool IsSilent(uint64_t client);

  // Clients find a new primary only through the coordinator, so they can renew their leases only
  // while that keeps in touch with this MNode.
  void NoteCoordinator() { coordinator_heard_ = clock_.Now(); }
  bool CanBeRenewed() const {
    return clock_.Now() - coordinator_heard_.load() <= 2 * kHoldInterval;
  }

 private:
  struct Lease {
    Instant expiry;
    v1::HoldOp hold;
  };

  struct Writer {
    Instant heard;
    Instant since;
  };

  const Clock& clock_;
  const Duration reclaim_delay_;
  std::atomic<Instant> coordinator_heard_ = Instant();

  Mutex mutex_;
  absl::flat_hash_map<uint64_t, Writer> writers_ ABSL_GUARDED_BY(mutex_);
  absl::flat_hash_map<uint64_t, Lease> leases_ ABSL_GUARDED_BY(mutex_);
  size_t total_ ABSL_GUARDED_BY(mutex_) = 0;
  absl::flat_hash_map<uint64_t, Instant> heard_ ABSL_GUARDED_BY(mutex_);
  // Nobody is taken for dead because this process was not running, or not listening.
  Instant listening_since_ ABSL_GUARDED_BY(mutex_) = clock_.Now();
  Instant last_current_ ABSL_GUARDED_BY(mutex_) = clock_.Now();
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_
