#ifndef KESTRELFS_FRONTENDS_GATEWAY_UPLOAD_EXPIRY_H_
#define KESTRELFS_FRONTENDS_GATEWAY_UPLOAD_EXPIRY_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>

#include "common/base/metrics.h"
#include "common/base/time.h"
#include "common/threads/periodic.h"
#include "common/threads/scheduler.h"
#include "kestrelfs/client.h"

namespace kestrelfs::gateway {

// Removes the multipart uploads that have been idle for `age`, on a thread of its own, from its
// construction to its destruction. Any number may run on one cluster; see uploads.h. Thread-safe.
class UploadExpiry {
 public:
  // With an age of zero it does nothing.
  UploadExpiry(const Client& client, Duration age);
  // Interrupts a sweep, and waits for the thread.
  ~UploadExpiry() { stop_.Stop(); }

  void Report(MetricsReport& report) const;

 private:
  void Run();
  absl::Status Sweep();
  absl::Status ExpireIfIdle(const std::string& id, const FileInfo& directory, int64_t cutoff_ns);

  const std::unique_ptr<Client> client_;
  const Duration age_;
  std::atomic<uint64_t> expired_ = 0;
  StopSignal stop_{SystemScheduler()};
  std::unique_ptr<Thread> thread_;  // Last, so that it ends first.
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_UPLOAD_EXPIRY_H_
