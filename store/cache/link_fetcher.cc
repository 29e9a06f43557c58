#include "store/cache/link_fetcher.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

// Fetching this much in vain costs less than another request.
constexpr uint64_t kBridgedLinkBytes = 256 * kKiB;
// The client goes on trying, and should hear the cause before its own time is up.
constexpr int kLinkAttempts = 5;

auto ObjectOf(const v1::Link& link) { return std::tie(link.bucket(), link.key(), link.etag()); }

s3::ListedObject VersionOf(const v1::Link& link) {
  return {link.key(), link.object_size(), link.etag()};
}

uint64_t EndOf(const v1::Link& link) { return link.offset() + link.size(); }

std::string WithChecksums(const BlobId& id, std::string_view data) {
  std::string stored;
  stored.reserve(StoredSize(data.size()));
  for (size_t block = 0; block < BlockCount(data.size()); ++block) {
    const std::string_view bytes = data.substr(block * kBlockBytes, kBlockBytes);
    const uint32_t crc = BlockCrc(id, block, {bytes});
    stored.append(reinterpret_cast<const char*>(&crc), sizeof crc);
    stored += bytes;
  }
  return stored;
}

absl::Status TooManyRequests() { return Error(EBUSY, "too many linked files are being fetched"); }

}  // namespace

// One Fetch or Probe, which all who owe it a result share. Each sets only its own.
class LinkFetcher::Call {
 public:
  Call(size_t count, Done done) : results_(count), missing_(count), done_(std::move(done)) {
    if (count == 0) done_({});
  }

  void Set(size_t index, absl::StatusOr<CachedBlob> result) {
    results_[index] = std::move(result);
    if (--missing_ == 0) done_(std::move(results_));
  }

 private:
  Results results_;
  std::atomic<size_t> missing_;
  const Done done_;
};

LinkFetcher::LinkFetcher(Scheduler& scheduler, BlobCache& cache, Histogram& request_times)
    : cache_(cache), request_times_(request_times), room_(scheduler) {
  workers_.emplace(scheduler, kMaxLinkRequests, kMaxQueuedLinkRequests);
}

void LinkFetcher::Stop() {
  stopping_ = true;
  workers_.reset();
}

bool LinkFetcher::Start(std::function<void()> work) {
  return workers_->Run([this, work = std::move(work)] {
    const InterruptScope scope([this] { return stopping_.load(); });
    work();
  });
}

absl::StatusOr<std::shared_ptr<s3::BucketClient>> LinkFetcher::ClientFor(
    const std::string& bucket) {
  const MutexLock lock(clients_mutex_);
  if (const auto found = clients_.find(bucket); found != clients_.end()) return found->second;
  if (!settings_) {
    const absl::StatusOr<s3::AwsSettings> settings = s3::AwsSettings::Load();
    KFS_RETURN_IF_ERROR(
        Annotate(settings.status(),
                 Cat("cannot read from ", Quote(Cat("s3://", bucket)), " with its own settings")));
    settings_ = *settings;
    settings_->max_attempts = std::min(settings_->max_attempts, kLinkAttempts);
  }
  if (clients_.size() == kMaxLinkedBuckets) clients_.erase(clients_.begin());
  return clients_[bucket] = std::make_shared<s3::BucketClient>(*settings_, bucket);
}

std::vector<LinkFetcher::Run> LinkFetcher::PlanRuns(std::vector<Wanted> wanted) {
  std::ranges::sort(wanted, {}, [](const Wanted& one) {
    return std::tuple(ObjectOf(one.link), one.link.offset());
  });
  std::vector<Run> runs;
  for (Wanted& one : wanted) {
    const v1::Link& link = one.link;
    const v1::Link* const last = runs.empty() ? nullptr : &runs.back().back().link;
    const bool joins = last != nullptr && ObjectOf(*last) == ObjectOf(link) &&
                       link.offset() >= EndOf(*last) &&
                       link.offset() - EndOf(*last) <= kBridgedLinkBytes &&
                       EndOf(link) - runs.back().front().link.offset() <= kUploadPartBytes;
    (joins ? runs.back() : runs.emplace_back()).push_back(std::move(one));
  }
  return runs;
}

void LinkFetcher::Fetch(const std::vector<Wanted>& wanted, Done done) {
  const auto call = std::make_shared<Call>(wanted.size(), std::move(done));
  std::vector<Wanted> fresh;
  std::vector<std::pair<size_t, CachedBlob>> ready;
  {
    const MutexLock lock(mutex_);
    for (size_t i = 0; i < wanted.size(); ++i) {
      const auto [pending, is_new] = pending_.try_emplace(wanted[i].id);
      if (is_new) fresh.push_back(wanted[i]);
      if (const std::optional<CachedBlob>& cached = pending->second.cached) {
        ready.emplace_back(i, *cached);
      } else {
        pending->second.waiters.emplace_back(call, i);
      }
    }
  }
  for (auto& [index, cached] : ready) call->Set(index, std::move(cached));
  for (Run& planned : PlanRuns(std::move(fresh))) {
    const auto run = std::make_shared<const Run>(std::move(planned));
    if (!Start([this, run] { FetchRun(*run); })) Answer(*run, TooManyRequests());
  }
}

absl::StatusOr<std::vector<StoredBlob>> LinkFetcher::Download(const Run& run) {
  const v1::Link& first = run.front().link;
  KFS_ASSIGN_OR_RETURN(const auto client, ClientFor(first.bucket()));
  ++requests_;
  const Stopwatch watch(request_times_);
  KFS_ASSIGN_OR_RETURN(
      const std::string bytes,
      client->Read(VersionOf(first), first.offset(), EndOf(run.back().link) - first.offset()));
  std::vector<StoredBlob> blobs;
  for (const auto& [id, link] : run) {
    const auto data = std::string_view(bytes).substr(link.offset() - first.offset(), link.size());
    blobs.push_back({id, link.size(), 0, WithChecksums(id, data)});
  }
  return blobs;
}

void LinkFetcher::FetchRun(const Run& run) {
  // As fetched, and with their checksums.
  const size_t bytes = 2 * (EndOf(run.back().link) - run.front().link.offset());
  {
    const MutexLock lock(mutex_);
    while (bytes_in_flight_ + bytes > kMaxLinkRequestBytes) room_.Wait(mutex_);
    bytes_in_flight_ += bytes;
  }
  const absl::Cleanup release = [&] {
    const MutexLock lock(mutex_);
    bytes_in_flight_ -= bytes;
    room_.NotifyAll();
  };
  const absl::StatusOr<std::vector<StoredBlob>> blobs = Download(run);
  if (!blobs.ok()) return Answer(run, blobs.status());
  cache_.TrimIfDue().IgnoreError();  // The write says if there is no room.
  // What a power loss tears fails its checksum, and is fetched again.
  BlobIndex::Change change{.needs_sync = false};
  const absl::StatusOr<std::vector<CachedBlob>> cached = cache_.Write(*blobs, change);
  // With EBUSY, the client tries another data node.
  if (!cached.ok()) return Answer(run, Error(EBUSY, Cat("the cache: ", cached.status().message())));
  Answer(run, cached);
  change.done = [this, ids = change.damaged](const absl::Status&) {
    const MutexLock lock(mutex_);
    for (const BlobId& id : ids) pending_.erase(id);
  };
  cache_.index().Apply(std::move(change));
}

void LinkFetcher::Answer(const Run& run, const absl::StatusOr<std::vector<CachedBlob>>& cached) {
  for (size_t i = 0; i < run.size(); ++i) {
    MutexLock lock(mutex_);
    Pending& pending = pending_.at(run[i].id);
    const auto waiters = std::exchange(pending.waiters, {});
    if (cached.ok()) {
      pending.cached = (*cached)[i];
    } else {
      pending_.erase(run[i].id);
    }
    lock.Unlock();
    for (const auto& [call, index] : waiters)
      call->Set(index, cached.ok() ? absl::StatusOr<CachedBlob>((*cached)[i]) : cached.status());
  }
}

void LinkFetcher::Probe(const std::vector<Wanted>& wanted, Done done) {
  const auto call = std::make_shared<Call>(wanted.size(), std::move(done));
  std::map<std::tuple<std::string, std::string, std::string>, std::vector<size_t>> by_object;
  for (size_t i = 0; i < wanted.size(); ++i) by_object[ObjectOf(wanted[i].link)].push_back(i);
  for (const auto& [object, indices] : by_object) {
    auto answer = [call, own = indices](const absl::Status& status) {
      for (const size_t index : own)
        call->Set(index, status.ok() ? absl::StatusOr<CachedBlob>(CachedBlob()) : status);
    };
    auto probe = [this, answer, link = wanted[indices.front()].link] {
      const auto client = ClientFor(link.bucket());
      ++requests_;
      answer(client.ok() ? (*client)->CheckSame(VersionOf(link)) : client.status());
    };
    if (!Start(probe)) answer(TooManyRequests());
  }
}

}  // namespace kestrelfs::store
