#include "store/backend.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "store/bucket/cache.h"
#include "store/cache/links.h"

namespace kestrelfs::store {

absl::StatusOr<rpc::StoreUsage> Backend::Usage() {
  rpc::StoreUsage usage{.free_bytes = segments.Room().for_data(),
                        .revocations_seen = resources.authority.revocations_seen(),
                        .time = static_cast<uint64_t>(clock.WallNanos() / std::nano::den)};
  std::tie(usage.damaged_blobs, usage.damage_stamp) = damaged.CountAndStamp();
  for (const Segments::Info& segment : segments.List())
    usage.used_bytes += segment.bytes - segment.holes;
  usage.cached_bytes = links->CachedBytes();
  usage.cache_limit = links->limit_bytes();
  if (cache != nullptr) {
    KFS_ASSIGN_OR_RETURN(const Catalog::Totals totals, cache->bucket().catalog().Sum());
    usage.cached_bytes = std::exchange(usage.used_bytes, totals.bytes);
    usage.live_bytes = totals.live_bytes;
    usage.blobs = totals.copies;
    usage.free_bytes = uint64_t{1} << 50;  // A bucket does not say.
    return usage;
  }
  KFS_ASSIGN_OR_RETURN(const auto live, index.LiveBytes());
  for (const auto& [segment, bytes] : live) usage.live_bytes += bytes;
  KFS_ASSIGN_OR_RETURN(usage.blobs, index.CountBlobs());
  return usage;
}

void Backend::Report(MetricsReport& report) {
  const absl::StatusOr<rpc::StoreUsage> usage = Usage();
  report.health.Update(usage.status());
  if (!usage.ok()) return;
  const MetricsReport::Labels labels = {{"store", Cat(id)}};
  report.Gauge("store_used_bytes", "Of all segments", labels, usage->used_bytes);
  report.Gauge("store_live_bytes", "Of the blobs in them", labels, usage->live_bytes);
  report.Gauge("store_free_bytes", "What the disk still takes", labels, usage->free_bytes);
  report.Gauge("store_blobs", "Blobs stored", labels, usage->blobs);
  report.Gauge("store_damaged_blobs", "Found by the scrubber, and not yet replaced", labels,
               usage->damaged_blobs);
  report.Gauge("store_cached_bytes", "Of blobs that are in a bucket", labels, usage->cached_bytes);
  report.Counter("store_link_requests_total", "For linked files", labels, links->Requests());
  if (cache != nullptr) {
    report.Counter("store_bucket_requests_total", "With retries", labels,
                   cache->bucket().objects().requests());
  }
  if (usage->free_bytes < kMaxBlobBytes)
    report.health.Update(Error(ENOSPC, "the data node's disk is full"));
}

}  // namespace kestrelfs::store
