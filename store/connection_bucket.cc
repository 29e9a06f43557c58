// A connection's part for blobs that are in a bucket, of which the data node is a cache.
#include <map>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "store/bucket/cache.h"
#include "store/connection.h"
#include "store/rights.h"

namespace kestrelfs::store {

namespace {

// The client goes on trying through an outage, and gives up on all else. That of a linked bucket is
// no reason to turn to another data node.
int ErrnoForClient(const absl::Status& status, bool linked) {
  const int error = ErrorNumber(status);
  if (error == ECONNREFUSED || error == ECONNRESET || error == EHOSTUNREACH || error == ETIMEDOUT ||
      error == EREMOTEIO || error == EINTR)
    return linked ? EAGAIN : EBUSY;
  return error == EBUSY || error == ENOSPC || error == EEXIST ? error : EIO;
}

}  // namespace

void Connection::AnswerForBucket(const absl::Status& status, uint32_t size) {
  if (status.ok() || ErrorNumber(status) == ENOENT) return Answer(status, size);
  const absl::string_view text = status.message().substr(0, rpc::kMaxExplanationBytes);
  ++failures_;
  AppendU32(reply_, ErrnoForClient(status, !links_.empty()) | rpc::kExplained);
  AppendU32(reply_, text.size());
  explanations_.append(text.data(), text.size());
}

rpc::Task<int> Connection::SendAnswers() {
  reply_ += std::exchange(explanations_, {});
  co_return co_await socket_.Send(reply_);
}

rpc::Task<absl::Status> Connection::Offload(const std::function<absl::Status()>& work) {
  return Await([this, &work](Done done) { backend_.cache->Offload(work, std::move(done)); });
}

rpc::Task<absl::Status> Connection::Upload(const std::vector<PlacedBlob>& blobs) {
  return Await([this, &blobs](Done done) { backend_.cache->Upload(blobs, std::move(done)); });
}

rpc::Task<Connection::Filled> Connection::FillFromBucket(const std::vector<size_t>& items) {
  std::vector<BlobId> ids;
  ids.reserve(items.size());
  for (const size_t item : items) ids.push_back(items_[item].id);
  Filled filled;
  const std::function<absl::Status()> fill = [&] {
    KFS_ASSIGN_OR_RETURN(const auto copies, backend_.cache->bucket().Locate(ids));
    size_t bytes = 0;
    for (const std::vector<Copy>& own : copies) bytes += own.empty() ? 0 : own.front().size;
    if (bytes > kMaxFetchBytes) return Error(EMSGSIZE, "the frame asks for too much");
    filled = backend_.cache->Fill(ids);
    return absl::OkStatus();
  };
  const absl::Status status = co_await Offload(fill);
  if (!status.ok()) filled.assign(items.size(), status);
  co_return filled;
}

rpc::Task<int> Connection::GetThroughCache(rpc::BlobVerb verb, BlobCache& cache) {
  const bool linked = rpc::CarriesLinks(verb);
  std::vector<absl::StatusOr<PlacedBlob>> places = cache.index().Find(Ids());
  std::vector<absl::StatusOr<Source>> found;
  std::map<BlobId, size_t> misses;  // Where each is in `missed`.
  std::vector<size_t> missed;
  std::vector<uint64_t> hit_segments;
  uint64_t bytes = 0;
  found.reserve(items_.size());
  for (size_t i = 0; i < items_.size(); ++i) {
    if (!MayGet(backend_.resources.authority, *claims_, items_[i],
                linked ? links_[i] : std::string_view())) {
      found.emplace_back(Error(EACCES));
      continue;
    }
    if (rpc::Reloads(verb)) places[i] = Error(ENOENT);
    if (places[i].ok()) hit_segments.push_back(places[i]->segment);
    bytes += items_[i].length;
    found.push_back(Locate(items_[i], std::move(places[i]), cache.segments(), cache.index()));
    if (!found.back().ok() && misses.emplace(items_[i].id, missed.size()).second)
      missed.push_back(i);
  }
  cache.retention().NoteFrame(bytes, hit_segments, /*warming=*/!rpc::Downloads(verb));
  Filled filled;
  if (!missed.empty()) {
    rpc::Task<Filled> fill = linked ? AskLinkFetcher(verb, missed) : FillFromBucket(missed);
    filled = co_await std::move(fill);
  }

  std::vector<Source> sources;
  sources.reserve(items_.size());
  for (size_t i = 0; i < items_.size(); ++i) {
    if (ErrorNumber(found[i].status()) == EACCES) {
      Answer(found[i].status());
      continue;
    }
    if (!found[i].ok()) {
      const absl::StatusOr<CachedBlob>& cached = filled[misses[items_[i].id]];
      found[i] = cached.ok() ? SourceIn(items_[i], cached->place, cached->file) : cached.status();
    }
    AnswerForBucket(found[i].status());
    if (found[i].ok() && found[i]->bytes > 0 && rpc::Downloads(verb))
      sources.push_back(*std::move(found[i]));
  }
  reply_ += std::exchange(explanations_, {});
  co_return co_await SendSources(sources);
}

rpc::Task<int> Connection::DeleteFromBucket(uint32_t spare_from) {
  BlobIndex::Change uncache{.removed = Ids()};
  const std::function<absl::Status()> work = [&] {
    return backend_.cache->bucket().Delete(uncache.removed, spare_from);
  };
  absl::Status status = co_await Offload(work);
  if (status.ok()) status = co_await Apply(uncache);
  for (size_t i = 0; i < items_.size(); ++i) AnswerForBucket(status);
  co_return co_await SendAnswers();
}

rpc::Task<int> Connection::ProbeBucket() {
  std::vector<std::vector<Copy>> copies;
  const std::function<absl::Status()> work = [&] {
    KFS_ASSIGN_OR_RETURN(copies, backend_.cache->bucket().Locate(Ids()));
    return absl::OkStatus();
  };
  const absl::Status status = co_await Offload(work);
  for (size_t i = 0; i < items_.size(); ++i)
    status.ok() && !copies[i].empty() ? Answer(status, copies[i].front().size)
                                      : AnswerForBucket(status.ok() ? Error(ENOENT) : status);
  co_return co_await SendAnswers();
}

rpc::Task<int> Connection::ListBucket() {
  if (items_.size() != 1) co_return co_await Refuse(EINVAL);
  std::vector<Copy> copies;
  const std::function<absl::Status()> work = [&] {
    Bucket& bucket = backend_.cache->bucket();
    if (items_.front().id == BlobId()) KFS_RETURN_IF_ERROR(bucket.CatchUp(Bucket::Reach::kAll));
    KFS_ASSIGN_OR_RETURN(copies, bucket.catalog().List(items_.front().id, kMaxListedBlobs));
    return absl::OkStatus();
  };
  const absl::Status status = co_await Offload(work);
  AnswerForBucket(status, copies.size());
  for (const Copy& copy : copies)
    rpc::FrameItem{copy.id, copy.stored_at, copy.size}.AppendTo(reply_);
  co_return co_await SendAnswers();
}

}  // namespace kestrelfs::store
