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
  usage.damaged_blobs += disks.lost_blobs();
  usage.damage_stamp += disks.loss_stamp();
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
  report.Gauge("store_damaged_blobs", "Rotten or on a failed disk, and not yet replaced", labels,
               usage->damaged_blobs);
  report.Gauge("store_cached_bytes", "Of blobs that are in a bucket", labels, usage->cached_bytes);
  report.Counter("store_link_requests_total", "For linked files", labels, links->Requests());
  report.Distribution("store_sync_seconds", "Of a batch of puts or deletes", labels,
                      index.sync_times(), 1e-6);
  report.Distribution("store_link_seconds", "Of a read from a linked bucket", labels,
                      links->request_times(), 1e-6);
  v1::Process own;
  disks.Describe(own);
  for (const v1::Process::Disk& disk : own.disks()) {
    const MetricsReport::Labels which = {labels.front(), {"disk", Printable(disk.path())}};
    report.Gauge("store_disk_failed", "1 if it is out of use", which,
                 disk.failure().empty() ? 0 : 1);
    report.Gauge("store_disk_used_bytes", "Of its segments", which, disk.used_bytes());
    report.Gauge("store_disk_free_bytes", "What it still takes", which, disk.free_bytes());
  }
  if (cache != nullptr) {
    report.Counter("store_bucket_requests_total", "With retries", labels,
                   cache->bucket().objects().requests());
    report.Distribution("store_bucket_read_seconds", "Of a range of a pack", labels,
                        cache->bucket().read_times(), 1e-6);
    report.Distribution("store_bucket_write_seconds", "Of a pack", labels,
                        cache->bucket().write_times(), 1e-6);
  }
  if (usage->free_bytes < kMaxBlobBytes)
    report.health.Update(Error(ENOSPC, "the data node's disk is full"));
}

}  // namespace kestrelfs::store
