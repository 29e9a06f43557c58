#ifndef KESTRELFS_COMMON_RPC_SERVER_RESOURCES_H_
#define KESTRELFS_COMMON_RPC_SERVER_RESOURCES_H_

#include <array>
#include <atomic>
#include <string>
#include <string_view>
#include <utility>

#include "common/base/limits.h"
#include "common/base/metrics.h"
#include "common/rpc/client_accounts.h"
#include "common/security/authority.h"

namespace kestrelfs::rpc {

// Counts and times the operations of one role. The process's ServerResources owns it, and all
// servers of that role add to it. Thread-safe.
class RoleMetrics {
 public:
  static constexpr size_t kKinds = 80;

  // `name_of` names a kind of operation.
  RoleMetrics(std::string role, std::string (*name_of)(size_t kind))
      : role_(std::move(role)), name_of_(name_of) {}

  void Note(size_t kind, Duration latency, uint64_t count, uint64_t failures) {
    kinds_[kind % kKinds].latency.Observe(latency, count);
    if (failures > 0) kinds_[kind % kKinds].failures += failures;
  }
  void Report(MetricsReport& report) const;

  Histogram batch;
  std::atomic<int64_t> connections = 0;
  std::atomic<uint64_t> refused_tokens = 0;
  std::atomic<uint64_t> overloads = 0;
  std::atomic<bool> in_use = false;

 private:
  struct Kind {
    Histogram latency;
    std::atomic<uint64_t> failures = 0;
  };

  const std::string role_;
  std::string (*const name_of_)(size_t);
  std::array<Kind, kKinds> kinds_;
};

// What the servers of one process share. It outlives them. Thread-safe.
struct ServerResources {
  ServerResources();

  // Makes the servers refuse new work from clients, and waits a while for the rest to be answered.
  void Drain(Duration patience);

  v1::Process Describe(bool with_clients);

  bool short_of_memory() const { return memory > memory_cap; }
  bool short_of_descriptors() const {
    return std::cmp_greater(mnode.connections + coordinator.connections + store.connections,
                            max_connections);
  }

  security::Authority authority;
  Metrics metrics;
  ClientAccounts accounts;

  // Set these before a server starts.
  size_t memory_cap = kDefaultServerMemory;
  size_t max_clients = kDefaultMaxClients;  // Of each server.
  size_t max_connections = SIZE_MAX;        // Of all together, past which only the reserve is open.
  bool timing = false;                      // Whether operations are timed and counted by kind.

  std::atomic<size_t> memory = 0;        // Of requests in progress, and of unsent replies.
  std::atomic<int64_t> client_work = 0;  // Messages in progress.
  std::atomic<bool> draining = false;
  RoleMetrics mnode;
  RoleMetrics coordinator;
  RoleMetrics store;

 private:
  const uint64_t id_;
  const Metrics::Source source_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_RESOURCES_H_
