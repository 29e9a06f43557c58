#include "store/bucket/merger.h"

#include <utility>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr uint64_t kSmallPackBytes = kPackTargetBytes / 8;
constexpr size_t kFewestSmallPacks = 32;
constexpr size_t kMostMergedPacks = 512;
constexpr size_t kMostDuePacks = 64 * kKiB;
constexpr std::chrono::seconds kListingInterval{15};
constexpr std::chrono::minutes kForeignInterval{5};

// Whether the pack is mostly spent ids, which are now old enough for a few to stand for all.
bool CanFold(const PackName& name, const v1::PackRecord& pack, int64_t now_ns) {
  const std::chrono::milliseconds written(Decoder(name).U64());
  return pack.spent_ids() * sizeof(BlobId) > pack.bytes() / 2 &&
         written + kReceiptLifetime <
             std::chrono::duration_cast<std::chrono::milliseconds>(Duration(now_ns));
}

}  // namespace

Merger::Merger(Scheduler& scheduler, Bucket& bucket)
    : clock_(scheduler),
      bucket_(bucket),
      thread_(scheduler, std::chrono::milliseconds(500), [this](const StopSignal& stop) {
        const Instant start = clock_.Now();
        if (start < next_pass_) return;
        const InterruptScope scope([&] { return stop.stopped(); });
        const absl::Status status = RunPass(stop);
        if (!stop.stopped())
          failures_.Note(Cat("data node ", bucket_.store(), " cannot tidy its bucket"), status);
        if (!status.ok()) changes_seen_ = 0;
        const Instant end = clock_.Now();
        next_pass_ = end + std::min<Duration>(end - start, kListingInterval) +
                     std::chrono::seconds(status.ok() ? 1 : 5);
      }) {}

absl::Status Merger::RunPass(const StopSignal& stop) {
  if (clock_.Now() > next_listing_) {
    KFS_RETURN_IF_ERROR(bucket_.CatchUp(Bucket::Reach::kRecent));
    next_listing_ = clock_.Now() + kListingInterval;
  }
  KFS_RETURN_IF_ERROR(bucket_.catalog().FoldSpentIds(fold_cursor_));
  const bool foreign = clock_.Now() > next_foreign_pass_;
  const uint64_t changes = bucket_.catalog().changes();
  if (std::exchange(changes_seen_, changes) == changes && !foreign) return absl::OkStatus();
  std::vector<PackName> retired;
  std::vector<std::pair<PackName, uint64_t>> due;
  std::set<PackName> others;
  bool wasteful = false;
  const int64_t now_ns = clock_.WallNanos();
  KFS_RETURN_IF_ERROR(bucket_.catalog().ForEachPack([&](const PackName& name,
                                                        const v1::PackRecord& pack) {
    const bool half_dead = pack.live_bytes() < pack.blob_bytes() / 2 || CanFold(name, pack, now_ns);
    if (pack.retired()) {
      retired.push_back(name);
    } else if ((half_dead || pack.bytes() < kSmallPackBytes) && !broken_.contains(name)) {
      const bool own = pack.writer() == bucket_.store() || (foreign && left_alone_.contains(name));
      if (own) due.emplace_back(name, pack.bytes() - pack.blob_bytes() + pack.live_bytes());
      if (!own && others.size() < kMostDuePacks) others.insert(name);
      wasteful |= own && half_dead;
    }
    return due.size() + retired.size() < kMostDuePacks;
  }));
  if (foreign) {
    left_alone_ = std::move(others);
    next_foreign_pass_ =
        clock_.Now() + kForeignInterval + std::chrono::seconds(bucket_.store() % 16 * 20);
  }
  for (const PackName& name : retired) {
    KFS_RETURN_IF_ERROR(bucket_.objects().Delete(PackKeyOf(name)));
    KFS_RETURN_IF_ERROR(bucket_.catalog().Forget(name, /*keep_last_copies=*/false));
  }
  if (!wasteful && due.size() < kFewestSmallPacks) return absl::OkStatus();
  for (auto next = due.begin(); next != due.end() && !stop.stopped();) {
    std::vector<PackName> group;
    for (uint64_t bytes = 0;
         next != due.end() && bytes < kPackTargetBytes && group.size() < kMostMergedPacks; ++next) {
      group.push_back(next->first);
      bytes += next->second;
    }
    KFS_RETURN_IF_ERROR(MergeSome(group));
  }
  return absl::OkStatus();
}

absl::Status Merger::MergeSome(std::span<const PackName> packs) {
  absl::Status status = bucket_.Merge(packs);
  const int error = ErrorNumber(status);
  if (error != ENOENT && error != EBADMSG && error != EMSGSIZE) return status;
  if (packs.size() > 1) {
    KFS_RETURN_IF_ERROR(MergeSome(packs.first(packs.size() / 2)));
    return MergeSome(packs.subspan(packs.size() / 2));
  }
  if (broken_.size() == kMostDuePacks) broken_.clear();
  broken_.insert(packs.front());
  if (error != ENOENT) return status;
  KFS_RETURN_IF_ERROR(bucket_.CatchUp(Bucket::Reach::kAll));
  return bucket_.catalog().Forget(packs.front(), /*keep_last_copies=*/true);
}

}  // namespace kestrelfs::store
