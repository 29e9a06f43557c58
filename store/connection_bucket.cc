// A connection's part for a data node that is a cache of a bucket.
#include <map>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "store/bucket/cache.h"
#include "store/connection.h"
#include "store/rights.h"

namespace kestrelfs::store {

namespace {

// The client goes on trying through an outage, and gives up on all else.
int ErrnoForClient(const absl::Status& status) {
  const int error = ErrorNumber(status);
  if (error == ECONNREFUSED || error == ECONNRESET || error == EHOSTUNREACH || error == ETIMEDOUT ||
      error == EREMOTEIO || error == EINTR)
    return EBUSY;
  return error == EBUSY || error == ENOSPC || error == EEXIST ? error : EIO;
}

}  // namespace

void Connection::AnswerForBucket(const absl::Status& status, uint32_t size) {
  if (status.ok() || ErrorNumber(status) == ENOENT) return Answer(status, size);
  const absl::string_view text = status.message().substr(0, rpc::kMaxExplanationBytes);
  ++failures_;
  AppendU32(reply_, ErrnoForClient(status) | rpc::kExplained);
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

rpc::Task<int> Connection::GetThroughCache(rpc::BlobVerb verb) {
  std::vector<absl::StatusOr<PlacedBlob>> places = backend_.index.Find(Ids());
  std::vector<absl::StatusOr<Source>> found;
  std::map<BlobId, size_t> misses;
  std::vector<BlobId> ids;
  found.reserve(items_.size());
  for (size_t i = 0; i < items_.size(); ++i) {
    const bool allowed = MayGet(backend_.resources.authority, *claims_, items_[i]);
    found.push_back(!allowed                         ? Error(EACCES)
                    : verb == rpc::BlobVerb::kReload ? Error(ENOENT)
                                                     : Locate(items_[i], std::move(places[i])));
    if (allowed && !found.back().ok() && misses.emplace(items_[i].id, ids.size()).second)
      ids.push_back(items_[i].id);
  }
  std::vector<absl::StatusOr<Cache::Cached>> filled;
  const std::function<absl::Status()> fill = [&] {
    KFS_ASSIGN_OR_RETURN(const auto copies, backend_.cache->bucket().Locate(ids));
    size_t bytes = 0;
    for (const std::vector<Copy>& own : copies) bytes += own.empty() ? 0 : own.front().size;
    if (bytes > kMaxFetchBytes) return Error(EMSGSIZE, "the frame asks for too much");
    filled = backend_.cache->Fill(ids);
    return absl::OkStatus();
  };
  absl::Status status;
  if (!ids.empty()) status = co_await Offload(fill);

  std::vector<Source> sources;
  for (size_t i = 0; i < items_.size(); ++i) {
    if (ErrorNumber(found[i].status()) == EACCES) {
      Answer(found[i].status());
      continue;
    }
    if (!found[i].ok()) {
      const absl::StatusOr<Cache::Cached> cached =
          status.ok() ? filled[misses[items_[i].id]] : status;
      found[i] = cached.ok() ? SourceIn(items_[i], cached->place, cached->file) : cached.status();
    }
    AnswerForBucket(found[i].status());
    if (found[i].ok() && found[i]->bytes > 0 && verb != rpc::BlobVerb::kWarm)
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
