#ifndef KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_
#define KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_

#include <cstdint>
#include <mutex>
#include <optional>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "common/base/time.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

// The files that clients say they have open. It lives in memory only: clients repeat themselves
// well within the reclaim delay, which also runs from the MNode's start. Thread-safe.
class OpenFileLeases {
 public:
  // From an inode to its oldest generation that is open.
  using Snapshot = absl::flat_hash_map<uint64_t, uint64_t>;

  absl::Status Replace(const v1::HoldOp& hold);

  // Also forgets the clients whose leases have run out. Call it every second or so.
  Snapshot Current();

  // The age of the oldest write in flight, among the clients that were heard from within `grace`.
  // Nothing until they have all had time to say.
  std::optional<Duration> OldestWrite(Duration grace);

  // Notes that a client has just been heard from.
  void Touch(uint64_t client);

  // Whether its locks have lapsed.
  bool IsSilent(uint64_t client);

 private:
  struct Lease {
    Instant expiry;
    v1::HoldOp hold;
  };

  struct Writer {
    Instant heard;
    Instant since;
  };

  std::mutex mutex_;
  absl::flat_hash_map<uint64_t, Writer> writers_;
  absl::flat_hash_map<uint64_t, Lease> leases_;
  size_t total_ = 0;
  absl::flat_hash_map<uint64_t, Instant> heard_;
  // Nobody is taken for dead because this process was not running, or not listening.
  Instant listening_since_ = Now();
  Instant last_current_ = Now();
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_OPEN_FILE_LEASES_H_
