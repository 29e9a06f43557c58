#include "store/bucket/cache.h"

#include <algorithm>
#include <boost/asio/post.hpp>
#include <future>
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
  absl::Status Add(std::vector<Bucket::StoredBlob> added) {
    std::map<BlobId, std::string_view> own;
    for (const Bucket::StoredBlob& blob : added) {
      const auto earlier = positions_.find(blob.id);
      if (own.emplace(blob.id, blob.bytes).first->second != blob.bytes ||
          (earlier != positions_.end() && blobs_[earlier->second].bytes != blob.bytes))
        return Error(EEXIST, "the blob's id has been used");
    }
    for (Bucket::StoredBlob& blob : added) {
      positions_.emplace(blob.id, blobs_.size());
      blobs_.push_back(std::move(blob));
    }
    return absl::OkStatus();
  }

  std::span<const Bucket::StoredBlob> blobs() const { return blobs_; }

 private:
  std::vector<Bucket::StoredBlob> blobs_;
  std::map<BlobId, size_t> positions_;  // In blobs_.
};

}  // namespace

Cache::Cache(Scheduler& scheduler, std::unique_ptr<Bucket> bucket, Segments& segments,
             BlobIndex& index, size_t limit_bytes)
    : bucket_(std::move(bucket)),
      segments_(segments),
      index_(index),
      limit_bytes_(limit_bytes),
      merger_(scheduler, *bucket_),
      uploads_(scheduler, 2 * kMaxStoreConnections, kMaxBlobsPerFrame,
               [this](std::vector<PendingUpload>& uploads) { WritePacks(uploads); }),
      trimmer_(scheduler, std::chrono::seconds(1),
               [this](const StopSignal&) { Trim().IgnoreError(); }) {}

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

absl::StatusOr<std::vector<Bucket::StoredBlob>> Cache::ReadBack(const PendingUpload& upload) {
  std::vector<Bucket::StoredBlob> blobs;
  for (const PlacedBlob& place : upload.blobs) {
    KFS_ASSIGN_OR_RETURN(const auto file, segments_.OpenForReading(place.segment));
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
    KFS_ASSIGN_OR_RETURN(std::vector<Bucket::StoredBlob> own, ReadBack(upload));
    if (upload.by_user()) {
      KFS_RETURN_IF_ERROR(prepared);
      KFS_RETURN_IF_ERROR(bucket_->CheckWriteOnce(own));
    }
    return pack.Add(std::move(own));
  };
  std::vector<absl::Status> outcomes;
  std::ranges::transform(uploads, std::back_inserter(outcomes), admit);
  absl::Status written = pack.blobs().empty() ? absl::OkStatus() : bucket_->Write(pack.blobs());
  if (written.ok()) written = Trim();
  for (absl::Status& outcome : outcomes) outcome.Update(written);
  return outcomes;
}

absl::Status Cache::Commit(BlobIndex::Change change) {
  const auto outcome = std::make_shared<std::promise<absl::Status>>();
  change.done = [outcome](absl::Status status) { outcome->set_value(std::move(status)); };
  index_.Apply(std::move(change));
  return outcome->get_future().get();
}

absl::Status Cache::Keep(std::span<const absl::StatusOr<Bucket::StoredBlob>> blobs,
                         std::vector<absl::StatusOr<Cached>>& cached) {
  size_t bytes = 0;
  for (const absl::StatusOr<Bucket::StoredBlob>& blob : blobs)
    bytes += blob.ok() ? RecordBytes(blob->size) : 0;
  if (bytes == 0) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(Segments::Reservation space, segments_.Reserve(bytes));
  KFS_ASSIGN_OR_RETURN(const auto file, segments_.OpenForReading(space.segment->number()));
  BlobIndex::Change change{.written = space.segment};
  for (size_t i = 0; i < blobs.size(); ++i) {
    if (!blobs[i].ok()) continue;
    KFS_RETURN_IF_ERROR(space.segment->WriteAt(
        RecordHeader(blobs[i]->id, blobs[i]->size) + blobs[i]->bytes, space.offset));
    cached[i] = Cached{change.added.emplace_back(PlacedBlob{blobs[i]->id, space.segment->number(),
                                                            space.offset, blobs[i]->size}),
                       file};
    change.damaged.insert(blobs[i]->id);
    space.offset += RecordBytes(blobs[i]->size);
  }
  return Commit(std::move(change));
}

std::vector<absl::StatusOr<Cache::Cached>> Cache::Fill(std::span<const BlobId> ids) {
  const std::vector<absl::StatusOr<Bucket::StoredBlob>> blobs = bucket_->Fetch(ids);
  std::vector<absl::StatusOr<Cached>> cached(ids.size());
  absl::Status kept = Trim();
  kept.Update(Keep(blobs, cached));
  kept.Update(Trim());
  for (size_t i = 0; i < ids.size(); ++i) {
    // With EBUSY, the client tries another data node.
    if (!cached[i].ok())
      cached[i] =
          blobs[i].ok() ? Error(EBUSY, Cat("the cache: ", kept.message())) : blobs[i].status();
  }
  return cached;
}

absl::Status Cache::Trim() {
  const MutexLock lock(trim_mutex_);
  const std::vector<Segments::Info> listed = segments_.List();
  uint64_t used = 0;
  for (const Segments::Info& segment : listed) used += segment.bytes;
  for (const Segments::Info& segment : listed) {
    if (used <= limit_bytes_ && segments_.Room().for_data() >= 2 * kMaxPutFrameBytes) break;
    if (segment.open_for_writes) {
      segments_.Seal(segment.number);
      continue;
    }
    for (bool more = true; more;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<PlacedBlob> blobs,
                           index_.FirstBlobsOf(segment.number, SIZE_MAX));
      BlobIndex::Change change;
      for (const PlacedBlob& blob : blobs) change.removed.push_back(blob.id);
      more = !blobs.empty();
      if (more) KFS_RETURN_IF_ERROR(Commit(std::move(change)));
    }
    KFS_RETURN_IF_ERROR(segments_.Remove(segment.number));
    used -= segment.bytes;
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::store
