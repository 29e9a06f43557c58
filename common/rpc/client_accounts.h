// Who is loading a server's process, and the limits of their tokens.

#ifndef KESTRELFS_COMMON_RPC_CLIENT_ACCOUNTS_H_
#define KESTRELFS_COMMON_RPC_CLIENT_ACCOUNTS_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "common/base/metrics.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "proto/access.pb.h"
#include "proto/processes.pb.h"

namespace kestrelfs::rpc {

// This process's v1::ClientLabel, encoded.
std::string OwnLabel(std::string_view job);

// What one client has had from a process. It also adds to its job's. Thread-safe.
class Account {
 public:
  Account(v1::ClientUse who, std::shared_ptr<Account> job)
      : who_(std::move(who)), job_(std::move(job)) {}

  void NoteCalls(uint64_t count, Duration time);
  void NoteBlobs(uint64_t count, Duration time);
  void NoteBytes(uint64_t read, uint64_t written);
  void NoteDelay(Duration time);

  v1::ClientUse Describe() const;

 private:
  const v1::ClientUse who_;
  const std::shared_ptr<Account> job_;  // Null for a job's own.
  Histogram calls_;
  Histogram blobs_;
  std::atomic<uint64_t> read_bytes_ = 0;
  std::atomic<uint64_t> written_bytes_ = 0;
  std::atomic<uint64_t> delayed_ns_ = 0;
};

// Holds all of a token's clients to one rate, by giving each piece of work its turn. Thread-safe.
class Pace {
 public:
  explicit Pace(uint64_t per_second) : per_second_(static_cast<double>(per_second)) {}

  // How long the work must wait. Nothing if that is over `longest`, and it then has no turn.
  std::optional<Duration> Book(uint64_t amount, Instant now, Duration longest);

 private:
  const double per_second_;
  Mutex mutex_;
  Instant free_ ABSL_GUARDED_BY(mutex_);
};

// A process's accounts and paces. Its connections share in owning theirs, and those that have long
// had none are dropped. Thread-safe.
class ClientAccounts {
 public:
  // A pace is null if the token has no such limit.
  struct Admission {
    std::shared_ptr<Account> account;
    std::shared_ptr<Pace> calls;
    std::shared_ptr<Pace> bytes;
  };

  // `label` is as OwnLabel gives it, or any other bytes. `peer` stands in for a missing host.
  Admission Admit(const v1::Claims& claims, std::string_view label, std::string_view peer);

  void Describe(v1::Process& process);
  void Report(MetricsReport& report);

 private:
  template <typename Value>
  struct Entry {
    std::shared_ptr<Value> value;
    Instant used;
  };
  template <typename Value>
  using Table = absl::flat_hash_map<std::string, Entry<Value>>;

  void Sweep() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  std::shared_ptr<Pace> PaceOf(uint64_t token, char unit, uint64_t per_second)
      ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  static std::shared_ptr<Account> Enter(Table<Account>& table, size_t limit,
                                        const v1::ClientLabel& label,
                                        const std::shared_ptr<Account>& job);

  Mutex mutex_;
  Table<Account> clients_ ABSL_GUARDED_BY(mutex_);
  Table<Account> jobs_ ABSL_GUARDED_BY(mutex_);
  Table<Pace> paces_ ABSL_GUARDED_BY(mutex_);
  Instant swept_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CLIENT_ACCOUNTS_H_
