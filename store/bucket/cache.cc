#include "store/bucket/cache.h"

#include <algorithm>
#include <boost/asio/post.hpp>
#include <map>
#include <string_view>
#include <utility>

#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/threads/parallel.h"

namespace kestrelfs::store {

namespace {

// Gathers the blobs of one pack, on the thread that writes it. The catalog does not know them yet,
// so only this can keep one id from having two contents in the pack.
class PackBuilder {
 public:
  // Takes all of them, or none and gives EEXIST.
  absl::Status Add(std::vector<StoredBlob> added) {
    std::map<BlobId, std::string_view> own;
    for (const StoredBlob& blob : added) {
      const auto earlier = positions_.find(blob.id);
      if (own.emplace(blob.id, blob.bytes).first->second != blob.bytes ||
          (earlier != positions_.end() && blobs_[earlier->second].bytes != blob.bytes))
        return Error(EEXIST, "the blob's id has been used");
    }
    for (StoredBlob& blob : added) {
      positions_.emplace(blob.id, blobs_.size());
      blobs_.push_back(std::move(blob));
    }
    return absl::OkStatus();
  }

  std::span<const StoredBlob> blobs() const { return blobs_; }

 private:
  std::vector<StoredBlob> blobs_;
  std::map<BlobId, size_t> positions_;  // In blobs_.
};

}  // namespace

Cache::Cache(Scheduler& scheduler, std::unique_ptr<Bucket> bucket, BlobCache& blobs)
    : bucket_(std::move(bucket)),
      blobs_(blobs),
      merger_(scheduler, *bucket_),
      uploads_(scheduler, 2 * kMaxStoreConnections, kMaxBlobsPerFrame,
               [this](std::vector<PendingUpload>& uploads) { WritePacks(uploads); }) {}

Cache::~Cache() {
  stopping_ = true;
  uploads_.Stop();
  workers_.join();
}

void Cache::Upload(std::vector<PlacedBlob> blobs, Done done) {
  std::vector<PendingUpload> one = {{std::move(blobs), std::move(done)}};
  if (!uploads_.Push(one)) one.front().done(Error(EBUSY, "the data node is busy or stopping"));
}

void Cache::Offload(std::function<absl::Status()> work, Done done) {
  boost::asio::post(workers_, [this, work = std::move(work), done = std::move(done)] {
    const InterruptScope scope([this] { return stopping_.load(); });
    done(stopping_ ? Error(EINTR) : work());
  });
}

absl::StatusOr<std::vector<StoredBlob>> Cache::ReadBack(const PendingUpload& upload) {
  std::vector<StoredBlob> blobs;
  for (const PlacedBlob& place : upload.blobs) {
    KFS_ASSIGN_OR_RETURN(const auto file, blobs_.segments().OpenForReading(place.segment));
    std::string bytes(StoredSize(place.size), '\0');
    KFS_RETURN_IF_ERROR(file->ReadAt(bytes, place.offset + kRecordHeaderBytes).status());
    if (!VerifyStoredBlocks(place.id, 0, bytes))
      return Error(EIO, "the cache's disk has not kept what was written");
    blobs.push_back({place.id, place.size, place.stored_at, std::move(bytes)});
  }
  return blobs;
}

void Cache::WritePacks(std::span<const PendingUpload> uploads) {
  constexpr size_t kPacksInFlight = 4;
  std::vector<std::span<const PendingUpload>> packs;
  for (std::span<const PendingUpload> rest = uploads; !rest.empty();
       rest = rest.subspan(packs.back().size())) {
    size_t count = 0;
    for (size_t bytes = 0; count < rest.size() && bytes < kPackTargetBytes; ++count) {
      for (const PlacedBlob& blob : rest[count].blobs) bytes += RecordBytes(blob.size);
    }
    packs.push_back(rest.first(count));
  }
  InParallel(packs.size(), kPacksInFlight, [&](size_t i) {
    const InterruptScope scope([this] { return stopping_.load(); });
    const std::vector<absl::Status> outcomes = WritePack(packs[i]);
    for (size_t j = 0; j < outcomes.size(); ++j) packs[i][j].done(outcomes[j]);
    return absl::OkStatus();
  }).IgnoreError();
}

std::vector<absl::Status> Cache::WritePack(std::span<const PendingUpload> uploads) {
  const absl::Status prepared = std::ranges::any_of(uploads, &PendingUpload::by_user)
                                    ? bucket_->PrepareChecks()
                                    : absl::OkStatus();
  PackBuilder pack;
  auto admit = [&](const PendingUpload& upload) -> absl::Status {
    KFS_ASSIGN_OR_RETURN(std::vector<StoredBlob> own, ReadBack(upload));
    if (upload.by_user()) {
      KFS_RETURN_IF_ERROR(prepared);
      KFS_RETURN_IF_ERROR(bucket_->CheckWriteOnce(own));
    }
    return pack.Add(std::move(own));
  };
  std::vector<absl::Status> outcomes;
  std::ranges::transform(uploads, std::back_inserter(outcomes), admit);
  absl::Status written = pack.blobs().empty() ? absl::OkStatus() : bucket_->Write(pack.blobs());
  if (written.ok()) written = blobs_.Trim();
  for (absl::Status& outcome : outcomes) outcome.Update(written);
  return outcomes;
}

absl::StatusOr<std::vector<CachedBlob>> Cache::Keep(std::span<const StoredBlob> blobs) {
  blobs_.Trim().IgnoreError();  // The write says if there is no room.
  BlobIndex::Change change;
  KFS_ASSIGN_OR_RETURN(std::vector<CachedBlob> cached, blobs_.Write(blobs, change));
  // They can be served even if the index does not take them.
  if (blobs_.Commit(std::move(change)).ok()) blobs_.Trim().IgnoreError();
  return cached;
}

std::vector<absl::StatusOr<CachedBlob>> Cache::Fill(std::span<const BlobId> ids) {
  std::vector<absl::StatusOr<StoredBlob>> fetched = bucket_->Fetch(ids);
  std::vector<StoredBlob> sound;
  for (absl::StatusOr<StoredBlob>& blob : fetched) {
    if (blob.ok()) sound.push_back(std::move(*blob));
  }
  const absl::StatusOr<std::vector<CachedBlob>> kept = Keep(sound);
  std::vector<absl::StatusOr<CachedBlob>> cached;
  size_t next = 0;
  for (const absl::StatusOr<StoredBlob>& blob : fetched) {
    if (blob.ok() && kept.ok()) {
      cached.emplace_back((*kept)[next++]);
    } else {
      // With EBUSY, the client tries another data node.
      cached.emplace_back(blob.ok() ? Error(EBUSY, Cat("the cache: ", kept.status().message()))
                                    : blob.status());
    }
  }
  return cached;
}

}  // namespace kestrelfs::store
