// Deletes the blobs that no record names.
//
// clang-format off
// Invariants:
//  - First every MNode learns a time, the floor, and then takes no blob that was stored before it.
//  - The floor is below every write that a client has reported in flight.
//  - Then a snapshot shows which of the older blobs have names. No other can gain one later.
//  - Unless all of that snapshot was read, nothing is deleted.
// clang-format on
#include <xxhash.h>

#include <bit>
#include <thread>

#include "common/base/interrupt.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "common/threads/parallel.h"
#include "kestrelfs/admin.h"
#include "tools/admin/snapshot.h"

namespace kestrelfs {

namespace {

// A Bloom filter of the blobs that records name, for one run. What it wrongly takes for named, the
// next run finds, with another seed.
class NamedBlobs {
 public:
  explicit NamedBlobs(uint64_t expected)
      : words_(std::bit_ceil(
            std::clamp<uint64_t>(expected, 64 * kKiB, kMaxSweepFilterBytes / sizeof(uint64_t)))) {}

  void Add(const v1::Blob& blob) {
    if (rules::IsLinked(blob)) return;
    const auto [word, bits] = PlaceOf(rules::IdOf(blob));
    words_[word] |= bits;
  }

  void Add(const v1::Inode& inode) {
    for (const v1::Extent& extent : inode.content().extents()) Add(extent.blob());
  }

  bool MayHave(const BlobId& id) const {
    const auto [word, bits] = PlaceOf(id);
    return (words_[word] & bits) == bits;
  }

 private:
  std::pair<size_t, uint64_t> PlaceOf(const BlobId& id) const {
    const XXH128_hash_t hash = XXH3_128bits_withSeed(&id, sizeof id, seed_);
    uint64_t bits = 0;
    for (int shift = 0; shift < 48; shift += 6) bits |= uint64_t{1} << (hash.high64 >> shift & 63);
    return {hash.low64 % words_.size(), bits};
  }

  const uint64_t seed_ = RandomId();
  std::vector<uint64_t> words_;
};

absl::StatusOr<Duration> OldestWrite(const libfs::Context& context, libfs::Transport& transport,
                                     Duration grace) {
  for (const Instant deadline = Now() + transport.timeout();
       Now() < deadline && !InterruptScope::Poll();) {
    libfs::Batch batch(context);
    for (uint32_t group = 0; group < transport.known_view()->groups(); ++group)
      batch.AddForGroup(group).mutable_stats()->set_grace_ms(
          std::chrono::ceil<std::chrono::milliseconds>(grace).count());
    batch.Run();
    uint64_t oldest_ms = 0;
    bool known = true;
    for (size_t i = 0; i < batch.size(); ++i) {
      KFS_RETURN_IF_ERROR(batch.status(i));
      known &= batch.result(i)->stats().has_writing_ms();
      oldest_ms = std::max(oldest_ms, batch.result(i)->stats().writing_ms());
    }
    if (known) return std::chrono::milliseconds(oldest_ms);
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
  }
  return Error(EBUSY, "an MNode has only just started, and has not heard from the writers");
}

absl::Status FindNamedBlobs(const libfs::VolumeSnapshot& snapshot, NamedBlobs& named) {
  Mutex mutex;
  auto add = [&](const v1::Records& page) {
    const MutexLock lock(mutex);
    for (const v1::Entry& entry : page.entries()) named.Add(entry.inode());
    for (const v1::Version& version : page.versions()) named.Add(version.inode());
    for (const v1::Departure& departure : page.departures()) named.Add(departure.orphan());
    for (const v1::Blob& blob : page.blobs()) named.Add(blob);
    return page.damaged().empty()
               ? absl::OkStatus()
               : Error(EIO, "a record is damaged, so nothing was deleted; run 'kestrelfs fsck'");
  };
  return InParallel(snapshot.layout().groups(), kMaxSweepThreads, [&](size_t group) {
    for (const v1::ScanOp::Table table :
         {v1::ScanOp::ENTRIES, v1::ScanOp::VERSIONS, v1::ScanOp::DEPARTURES, v1::ScanOp::GARBAGE})
      KFS_RETURN_IF_ERROR(snapshot.Scan(group, table, add, /*only_blobs=*/true));
    return absl::OkStatus();
  });
}

absl::Status SweepStore(libfs::Transport& transport, uint32_t store, uint32_t floor,
                        const NamedBlobs& named, bool dry_run, GcReport& report) {
  for (BlobId first;;) {
    std::vector<rpc::FrameItem> listed;
    rpc::BlobJob list{.store = store, .id = first, .listed = &listed};
    transport.Transfer(rpc::BlobVerb::kList, {&list, 1});
    KFS_RETURN_IF_ERROR(list.status);
    const bool more = listed.size() == kMaxListedBlobs;
    if (more) {
      first = listed.back().id;
      listed.pop_back();
    }
    std::vector<rpc::BlobJob> doomed;
    for (const rpc::FrameItem& blob : listed) {
      if (named.MayHave(blob.id)) continue;
      const bool young = blob.first_block >= floor;
      ++(young ? report.young_blobs : report.blobs);
      (young ? report.young_bytes : report.bytes) += blob.length;
      if (!young && !dry_run)
        doomed.push_back({.store = store, .id = blob.id, .stored_before = floor});
    }
    transport.Transfer(rpc::BlobVerb::kSweep, doomed);
    for (const rpc::BlobJob& job : doomed) KFS_RETURN_IF_ERROR(job.status);
    if (!more) return absl::OkStatus();
  }
}

}  // namespace

absl::StatusOr<GcReport> Admin::CollectGarbage(const GcOptions& options) const {
  // A client reports a write within a second, and the times are in whole seconds.
  constexpr Duration kMargin = 3 * kHoldInterval;
  if (options.grace < kMargin) return Error(EINVAL, "the grace period must be at least 3 seconds");
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, transport.LatestView());

  GcReport report;
  std::vector<uint32_t> stores;
  int64_t now = WallNanos() / std::nano::den;
  uint64_t blobs = 0;
  const std::vector<absl::StatusOr<rpc::StoreUsage>> usages = transport.UsageOfStores(view->map());
  for (int i = 0; i < view->map().stores_size(); ++i) {
    (usages[i].ok() ? stores : report.skipped_stores).push_back(view->map().stores(i).id());
    if (!usages[i].ok()) continue;
    now = std::min<int64_t>(now, usages[i]->time);
    blobs += usages[i]->blobs;
  }
  if (!view->map().storage().empty() && !stores.empty()) {  // Each sees all of the bucket.
    stores.resize(1);
    report.skipped_stores.clear();
  }
  KFS_ASSIGN_OR_RETURN(const Duration writing, OldestWrite(*context_, transport, options.grace));
  const auto age = std::chrono::ceil<std::chrono::seconds>(
      writing == Duration::zero() ? options.grace : std::max(options.grace, writing + kMargin));
  v1::Op sweep;
  sweep.mutable_sweep()->set_floor(std::max<int64_t>(now - age.count(), 0));
  if (!options.dry_run) KFS_RETURN_IF_ERROR(libfs::AskCoordinator(*context_, sweep).status());

  NamedBlobs named(blobs);
  {
    KFS_ASSIGN_OR_RETURN(const auto snapshot, libfs::VolumeSnapshot::Take(*context_));
    KFS_RETURN_IF_ERROR(FindNamedBlobs(*snapshot, named));
  }
  std::vector<GcReport> parts(stores.size());
  KFS_RETURN_IF_ERROR(InParallel(stores.size(), kMaxSweepThreads, [&](size_t i) {
    return SweepStore(transport, stores[i], sweep.sweep().floor(), named, options.dry_run,
                      parts[i]);
  }));
  for (const GcReport& part : parts) {
    report.blobs += part.blobs;
    report.bytes += part.bytes;
    report.young_blobs += part.young_blobs;
    report.young_bytes += part.young_bytes;
  }
  return report;
}

}  // namespace kestrelfs
