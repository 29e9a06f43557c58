#include "store/cache/links.h"

#include <filesystem>
#include <utility>

#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

// The volume's own blobs are on the same disk, and come first.
constexpr size_t kSpareForBlobs = 1 * kGiB;

}  // namespace

Links::Links(Scheduler& scheduler, Options options)
    : scheduler_(scheduler),
      options_(std::move(options)),
      folder_(Cat(options_.home.folder, "/linked")) {
  // It may be past a new bound. A failure shows again at the first use.
  if (std::error_code ignored; std::filesystem::exists(folder_, ignored)) Open().IgnoreError();
}

void Links::Stop() {
  const MutexLock lock(mutex_);
  if (fetcher_) fetcher_->Stop();
  if (index_ != nullptr) index_->Stop();
}

absl::Status Links::OpenOwnCache() {
  index_ = nullptr;
  KFS_ASSIGN_OR_RETURN(
      index_, BlobIndex::Open(scheduler_, {folder_, options_.home.volume, true}, options_.store));
  KFS_ASSIGN_OR_RETURN(const auto live, index_->LiveBytes());
  KFS_ASSIGN_OR_RETURN(segments_, Segments::Open(scheduler_, Cat(folder_, "/segments"),
                                                 options_.segment_bytes, live));
  own_cache_.emplace(scheduler_, *segments_, *index_, options_.cache_bytes, kSpareForBlobs);
  return absl::OkStatus();
}

absl::StatusOr<Links::Parts> Links::Open() {
  const MutexLock lock(mutex_);
  if (options_.shared_cache == nullptr && !own_cache_) {
    if (const absl::Status status = OpenOwnCache(); !status.ok()) {
      Log(Cat("data node ", options_.store,
              " starts its cache of linked files anew: ", status.message()));
      index_ = nullptr;
      std::error_code ignored;
      std::filesystem::remove_all(folder_, ignored);
      KFS_RETURN_IF_ERROR(OpenOwnCache());
    }
  }
  BlobCache* const cache = own_cache_ ? &*own_cache_ : options_.shared_cache;
  if (!fetcher_) fetcher_.emplace(scheduler_, *cache, request_times_);
  return Parts{cache, &*fetcher_};
}

uint64_t Links::CachedBytes() {
  const MutexLock lock(mutex_);
  uint64_t bytes = 0;
  if (!own_cache_) return bytes;
  for (const Segments::Info& segment : segments_->List()) bytes += segment.bytes;
  return bytes;
}

uint64_t Links::Requests() {
  const MutexLock lock(mutex_);
  return fetcher_ ? fetcher_->requests() : 0;
}

}  // namespace kestrelfs::store
