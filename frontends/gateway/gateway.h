#ifndef KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_
#define KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_

#include <mutex>

#include "common/base/metrics.h"
#include "frontends/gateway/s3_exchange.h"

namespace kestrelfs::gateway {

// S3 over LibFS. It keeps nothing between requests but the keys. Thread-safe.
class Gateway {
 public:
  explicit Gateway(std::shared_ptr<const KeyRing> keys) : keys_(std::move(keys)) {}

  void SetKeys(std::shared_ptr<const KeyRing> keys);
  void Handle(http::Exchange& exchange);
  void Report(MetricsReport& report) const;

 private:
  absl::Status Serve(S3Exchange& exchange);

  std::mutex mutex_;
  std::shared_ptr<const KeyRing> keys_;
  StreamSlots streams_{kMaxGatewayStreams};
  Histogram latency_;
  std::atomic<uint64_t> refusals_ = 0;
  std::atomic<uint64_t> failures_ = 0;
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_GATEWAY_H_
