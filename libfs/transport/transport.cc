#include "libfs/transport/transport.h"

#include <algorithm>

#include "absl/strings/str_join.h"
#include "common/base/interrupt.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"
#include "libfs/cache/read_through.h"
#include "libfs/transport/exchange.h"

namespace kestrelfs::libfs {

namespace {

// A refresh must not use up the time of the call that needs it.
constexpr std::chrono::seconds kRefreshPatience{2};
constexpr Duration kPauseInFailover = std::chrono::milliseconds(100);

// All clients meet an outage together. So that their retries do not prolong it, each pauses for a
// share of its wait so far, which differs between clients.
Duration CrowdPause(Duration waited, Duration left, uint64_t client) {
  const Duration most = std::min<Duration>({waited / 8, left / 2, std::chrono::seconds(1)});
  return most / 512 * static_cast<int>(256 + client % 256);
}

// Client::Connect has reported what can be wrong with it.
std::unique_ptr<NodeCache> CacheOf(const Transport::Options& options) {
  if (options.cache_dir.empty()) return nullptr;
  return NodeCache::Open(options.cache_dir, options.cache_size).value_or(nullptr);
}

}  // namespace

Transport::Transport(rpc::Connector& connector, Options options)
    : scheduler_(connector.scheduler()),
      options_(std::move(options)),
      client_id_(scheduler_.RandomId()),
      maps_(connector, options_.credentials, options_.coordinators, options_.volume),
      blobs_(options_.credentials),
      cache_(CacheOf(options_)),
      blob_prefix_(uint64_t{security::BlobOwnerOf(options_.credentials->claims)} << 32 |
                   scheduler_.RandomId() >> 32),
      next_blob_(scheduler_.RandomId() / 2) {}

absl::Status Transport::GaveUp(const absl::Status& cause) const {
  const rpc::ViewPtr view = known_view();
  const bool replicated = view != nullptr && view->map().replicas() > 1;
  return Annotate(
      cause, Cat("gave up on kestrelfs://", Printable(absl::StrJoin(options_.coordinators, ",")),
                 " after ", std::chrono::duration<double>(options_.timeout).count(), " s",
                 replicated ? " (each group needs a majority of its replicas)" : ""));
}

absl::Status Transport::Persist(absl::FunctionRef<Step(const rpc::ClusterView&, Instant&)> attempt,
                                std::optional<Duration> patience) {
  Instant stalled_since = scheduler_.Now();
  Instant deadline = stalled_since + patience.value_or(options_.timeout);
  absl::Status refreshed = known_view() == nullptr ? maps_.Fetch(deadline) : absl::OkStatus();
  for (Backoff backoff;;) {
    if (InterruptScope::Poll()) return Error(EINTR);
    const rpc::ViewPtr view = known_view();
    const Step step = view == nullptr ? Step::kStalled : attempt(*view, deadline);
    if (step == Step::kDone) return absl::OkStatus();
    if (InterruptScope::Poll()) return Error(EINTR);
    const Duration pause =
        step == Step::kStalled ? std::min(backoff.Next(), kPauseInFailover) : Duration::zero();
    if (scheduler_.Now() + pause >= deadline)
      return view == nullptr ? GaveUp(refreshed) : absl::OkStatus();
    const Instant now = scheduler_.Now();
    if (step == Step::kAdvanced) {
      stalled_since = now;
      continue;
    }
    Count(Counter::kRetries, 1);
    const Instant end =
        now + std::max(pause, CrowdPause(now - stalled_since, deadline - now, client_id_));
    while (scheduler_.Now() < end && !InterruptScope::Poll())
      scheduler_.SleepUntil(std::min<Instant>(end, scheduler_.Now() + 4 * kInterruptPeriod));
    refreshed = maps_.Fetch(std::min(deadline, scheduler_.Now() + kRefreshPatience));
    if (ErrorNumber(refreshed) == ESTALE || ErrorNumber(refreshed) == EACCES) return refreshed;
  }
}

absl::StatusOr<rpc::ViewPtr> Transport::View() {
  KFS_RETURN_IF_ERROR(Persist([](const rpc::ClusterView&, Instant&) { return Step::kDone; }));
  return known_view();
}

absl::StatusOr<rpc::ViewPtr> Transport::LatestView() {
  absl::Status fetched;
  KFS_RETURN_IF_ERROR(Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    fetched = maps_.FetchFrom(maps_.Coordinator(view), deadline);
    return fetched.ok() ? Step::kDone : Step::kStalled;
  }));
  if (!fetched.ok()) return GaveUp(fetched);
  return known_view();
}

void Transport::Execute(std::span<Request> requests, std::optional<Duration> patience) {
  // A token with a limit takes many short turns, each with a timeout of its own.
  const uint64_t limit = options_.credentials->claims.calls_per_second();
  const size_t turn = limit == 0 ? requests.size() : std::clamp<uint64_t>(limit / 200, 1, 64);
  for (size_t done = 0; done < requests.size(); done += turn) {
    const std::span<Request> part = requests.subspan(done, std::min(turn, requests.size() - done));
    ExecuteAtOnce(part, patience);
    if (limit == 0 || part.back().result == nullptr || !rpc::IsTransient(*part.back().result))
      continue;
    // The rest would wait as long in vain.
    for (Request& request : requests.subspan(done + part.size()))
      request.result = rpc::SharedFailure(rpc::StatusOf(*part.back().result), v1::Result::RETRY);
    return;
  }
}

void Transport::ExecuteAtOnce(std::span<Request> requests, std::optional<Duration> patience) {
  const WaitTimer timer(*this);
  Exchange exchange(*this, requests);
  auto attempt = [&](const rpc::ClusterView& view, Instant& deadline) {
    const Step step = exchange.Attempt(view, deadline);
    // Others may be leaving just now, but a seat is not worth a long wait.
    if (step == Step::kStalled && exchange.IsTurnedAway())
      deadline = std::min(deadline, scheduler_.Now() + kFullServerPatience);
    return step;
  };
  exchange.Abandon(Persist(attempt, patience));
}

void Transport::Count(Counter counter, uint64_t amount) {
  if (amount == 0) return;
  counters_.Add(counter, amount);
  if (options_.family_counters != nullptr) options_.family_counters->Add(counter, amount);
}

void Transport::Read(std::span<rpc::BlobJob> jobs) {
  if (jobs.empty()) return;
  const WaitTimer timer(*this);
  auto load = [this](std::span<rpc::BlobJob> gets) {
    Load(gets);
    uint64_t shared = 0;
    for (const rpc::BlobJob& get : gets) shared += get.shared ? get.length : 0;
    Count(Counter::kSharedMemoryBytes, shared);
  };
  const rpc::ViewPtr view = cache_ == nullptr ? nullptr : known_view();
  if (view == nullptr) return load(jobs);
  const CacheTally tally = ReadThrough(*cache_, view->map().volume(), jobs, load);
  Count(Counter::kCacheHitBytes, tally.hit_bytes);
  Count(Counter::kCacheMissBytes, tally.miss_bytes);
}

void Transport::Abandon(rpc::BlobJob& job, const absl::Status& failure) const {
  job.status = failure.ok() ? GaveUp(job.status) : failure;
  job.transient = true;
}

void Transport::Transfer(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs) {
  if (jobs.empty()) return;
  std::vector<rpc::BlobJob*> pending = rpc::PointersTo(jobs);
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    blobs_.Run(verb, pending, view.map(), deadline - scheduler_.Now());
    if (std::erase_if(pending, [](rpc::BlobJob* job) { return !job->transient; }) > 0)
      deadline = scheduler_.Now() + options_.timeout;
    return pending.empty() ? Step::kDone : Step::kStalled;
  });
  for (rpc::BlobJob* job : pending) Abandon(*job, failure);
}

void Transport::TryOnce(rpc::BlobVerb verb, std::span<rpc::BlobJob> jobs) {
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    blobs_.Run(verb, rpc::PointersTo(jobs), view.map(),
               std::min<Duration>(deadline - scheduler_.Now(), kRefreshPatience));
    return Step::kDone;
  });
  for (rpc::BlobJob& job : jobs) {
    if (!failure.ok()) Abandon(job, failure);
  }
}

std::vector<absl::StatusOr<rpc::StoreUsage>> Transport::UsageOfStores(const v1::ClusterMap& map) {
  std::vector<absl::StatusOr<rpc::StoreUsage>> usages(map.stores_size(), rpc::StoreUsage());
  std::vector<rpc::BlobJob> jobs;
  for (const v1::ClusterMap::Store& store : map.stores())
    jobs.push_back({.store = store.id(), .usage = &*usages[jobs.size()]});
  TryOnce(rpc::BlobVerb::kUsage, jobs);
  for (size_t i = 0; i < jobs.size(); ++i) {
    if (!jobs[i].status.ok()) usages[i] = jobs[i].status;
  }
  return usages;
}

v1::Blob Transport::NewBlob(uint32_t size) {
  v1::Blob blob;
  blob.set_id_high(blob_prefix_);
  blob.set_id_low(next_blob_++);
  blob.set_size(size);
  return blob;
}

}  // namespace kestrelfs::libfs
