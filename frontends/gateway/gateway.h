#ifndef KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_
#define KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_

#include <atomic>
#include <memory>

#include "common/base/metrics.h"
#include "common/base/mutex.h"
#include "frontends/gateway/s3_exchange.h"

namespace kestrelfs::gateway {

// S3 over LibFS. It keeps nothing between requests but the keys. It must outlive the HTTP server,
// whose threads call Handle. Thread-safe.
class Gateway {
 public:
  explicit Gateway(std::shared_ptr<const KeyRing> keys) : keys_(std::move(keys)) {}

  // Requests in progress finish with the old keys.
  void SetKeys(std::shared_ptr<const KeyRing> keys);
  // Serves one request to its end. A failure goes to the client, as an S3 error.
  void Handle(http::Exchange& exchange);
  void Report(MetricsReport& report) const;

 private:
  absl::Status Serve(S3Exchange& exchange);

  Mutex mutex_;
  std::shared_ptr<const KeyRing> keys_ ABSL_GUARDED_BY(mutex_);
  StreamSlots streams_{kMaxGatewayStreams};
  Histogram latency_;
  std::atomic<uint64_t> refusals_ = 0;
  std::atomic<uint64_t> failures_ = 0;
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_
