// Reading from any copy of a blob, and writing all of them.
#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "libfs/transport/transport.h"

namespace kestrelfs::libfs {

namespace {

// Where there is another data node to try. It doubles whenever none has answered.
constexpr std::chrono::seconds kFirstPatience{2};
// A cache is silent while it waits for its bucket.
constexpr std::chrono::seconds kFirstCachePatience{10};
constexpr std::chrono::seconds kSuspicion{5};

bool IsInBucket(const rpc::ViewPtr& view) {
  return view != nullptr && !view->map().storage().empty();
}

bool HasOneStore(const rpc::ViewPtr& view) {
  return view != nullptr && view->map().stores_size() == 1 && !view->map().has_coordinator();
}

bool Has(const auto& stores, uint32_t store) { return std::ranges::count(stores, store) > 0; }

bool IsUp(const v1::ClusterMap& map, uint32_t id) {
  const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
  return store != nullptr && store->state() == v1::ClusterMap::Store::UP;
}

// One pass of a read over a blob's copies.
struct Search {
  rpc::BlobJob* job;
  std::vector<uint32_t> tried;
  absl::Status damage;
  absl::Status outage;
  bool missing = false;

  // The first copy is preferred, so that only one data node caches the blob.
  bool PickStore(const v1::ClusterMap& map, std::span<const uint32_t> suspects) {
    const auto& listed = job->source->stores();
    for (const bool choosy : {true, false}) {
      for (const uint32_t store : listed) {
        if (Has(tried, store) || Has(map.drained_stores(), store)) continue;
        job->store = store;
        if (!choosy || (IsUp(map, store) && !Has(suspects, store))) return true;
      }
    }
    // Copies may have been made elsewhere since the list was read.
    if (std::ranges::all_of(listed, [&](uint32_t store) { return IsUp(map, store); })) return false;
    return std::ranges::any_of(map.stores(), [&](const v1::ClusterMap::Store& store) {
      job->store = store.id();
      return store.state() == v1::ClusterMap::Store::UP && !Has(tried, store.id());
    });
  }

  void NoteFailure() {
    tried.push_back(job->store);
    if (!Has(job->source->stores(), job->store) && !job->transient) return;
    if (ErrorNumber(job->status) == ENOENT) {
      missing = true;
    } else {
      (job->transient ? outage : damage) = job->status;
    }
  }

  // Returns whether that settles it. A blob that is missing has most likely been deleted.
  bool Conclude() {
    job->transient = !outage.ok() && !missing;
    job->status = job->transient ? outage : damage.ok() ? Error(ENOENT) : damage;
    *this = {job};
    return !job->transient;
  }
};

}  // namespace

std::vector<uint32_t> Transport::Suspects() {
  const MutexLock lock(suspects_mutex_);
  std::erase_if(suspects_,
                [this](const auto& suspect) { return suspect.second < scheduler_.Now(); });
  std::vector<uint32_t> stores;
  stores.reserve(suspects_.size());
  for (const auto& [store, until] : suspects_) stores.push_back(store);
  return stores;
}

void Transport::RunAndSuspect(rpc::BlobVerb verb, std::span<rpc::BlobJob* const> jobs,
                              const v1::ClusterMap& map, Duration patience) {
  const Duration silence = blobs_.Run(verb, jobs, map, patience);
  if (verb == rpc::BlobVerb::kGet && !jobs.empty()) slow_stores_.NoteSilence(silence);
  for (const rpc::BlobJob* job : jobs) {
    if (!job->transient || ErrorNumber(job->status) == EAGAIN) continue;
    maps_.RefreshSoon();
    const MutexLock lock(suspects_mutex_);
    suspects_[job->store] = scheduler_.Now() + kSuspicion;
  }
}

void Transport::ThroughCache(rpc::BlobVerb verb, std::span<rpc::BlobJob* const> jobs) {
  if (jobs.empty()) return;
  std::vector<rpc::BlobJob*> pending(jobs.begin(), jobs.end());
  Duration patience = kFirstCachePatience;
  std::map<const rpc::BlobJob*, absl::Status> causes;  // The last try is cut short, and gives none.
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    const std::vector<uint32_t> suspects = Suspects();
    for (rpc::BlobJob* job : pending)
      job->store = rules::CacheFor(view.map(), *job->source, suspects);
    RunAndSuspect(verb, pending, view.map(),
                  view.map().stores_size() == 1 ? deadline - scheduler_.Now()
                                                : std::min(patience, deadline - scheduler_.Now()));
    if (std::erase_if(pending, [](rpc::BlobJob* job) { return !job->transient; }) > 0)
      deadline = scheduler_.Now() + options_.timeout;
    for (rpc::BlobJob* job : pending) {
      if (ErrorNumber(job->status) == EAGAIN) causes[job] = job->status;
      if (causes.contains(job)) job->status = Error(ETIMEDOUT, FromAbsl(causes[job].message()));
    }
    patience = std::min(2 * patience, options_.timeout);
    return pending.empty() ? Step::kDone : Step::kStalled;
  });
  for (rpc::BlobJob* job : pending) Abandon(*job, failure);
}

std::vector<uint32_t> Transport::StoresNotToRead() {
  std::vector<uint32_t> stores = Suspects();
  slow_stores_.AppendTo(stores, scheduler_.Now());
  return stores;
}

// The slow try is dropped, not raced, since both would fill the same buffers.
std::vector<rpc::BlobJob*> Transport::LoadHedged(std::span<rpc::BlobJob> jobs) {
  const rpc::ViewPtr view = known_view();
  const Duration patience = slow_stores_.Patience();
  if (view == nullptr || patience > std::min<Duration>(kFirstPatience, options_.timeout / 2))
    return rpc::PointersTo(jobs);
  const std::vector<uint32_t> avoided = StoresNotToRead();
  auto usable = [&](uint32_t store) { return IsUp(view->map(), store) && !Has(avoided, store); };
  std::vector<rpc::BlobJob*> tried;
  std::vector<rpc::BlobJob*> left;
  for (rpc::BlobJob& job : jobs) {
    const auto& listed = job.source->stores();
    const bool has_choice = std::ranges::count_if(listed, usable) > 1;
    if (has_choice) job.store = *std::ranges::find_if(listed, usable);
    (has_choice ? tried : left).push_back(&job);
  }
  if (tried.empty()) return left;
  slow_stores_.NoteSilence(
      blobs_.Run(rpc::BlobVerb::kGet, tried, view->map(), patience, /*drop_stragglers=*/true));
  for (rpc::BlobJob* job : tried) {
    if (job->status.ok()) continue;
    left.push_back(job);
    if (!job->transient || InterruptScope::Poll()) continue;
    if (ErrorNumber(job->status) != ETIMEDOUT) maps_.RefreshSoon();
    slow_stores_.Mark(job->store, scheduler_.Now());
    Count(Counter::kHedgedReads, 1);
  }
  return left;
}

void Transport::LoadCached(std::vector<rpc::BlobJob*> jobs, rpc::BlobVerb verb,
                           rpc::BlobVerb again) {
  ThroughCache(verb, jobs);
  std::erase_if(jobs, [](const rpc::BlobJob* job) { return ErrorNumber(job->status) != EIO; });
  ThroughCache(again, jobs);
}

void Transport::Load(std::span<rpc::BlobJob> jobs) {
  std::vector<rpc::BlobJob*> linked;
  for (rpc::BlobJob& job : jobs) {
    if (rules::IsLinked(*job.source)) linked.push_back(&job);
  }
  if (linked.empty()) return LoadStored(jobs);
  LoadCached(std::move(linked), rpc::BlobVerb::kGetLinked, rpc::BlobVerb::kReloadLinked);
  auto is_stored = [](const rpc::BlobJob& job) { return !rules::IsLinked(*job.source); };
  std::vector<rpc::BlobJob> stored;
  std::ranges::copy_if(jobs, std::back_inserter(stored), is_stored);
  LoadStored(stored);
  auto next = stored.begin();
  for (rpc::BlobJob& job : jobs) {
    if (is_stored(job)) job = std::move(*next++);
  }
}

void Transport::LoadStored(std::span<rpc::BlobJob> jobs) {
  if (IsInBucket(known_view()))
    return LoadCached(rpc::PointersTo(jobs), rpc::BlobVerb::kGet, rpc::BlobVerb::kReload);
  if (jobs.empty() || HasOneStore(known_view())) return Transfer(rpc::BlobVerb::kGet, jobs);
  std::vector<Search> searches;
  for (rpc::BlobJob* job : LoadHedged(jobs)) searches.push_back({job});
  if (searches.empty()) return;
  Duration patience = kFirstPatience;
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    std::vector<Search> unsettled;
    while (!searches.empty() && !InterruptScope::Poll()) {
      const std::vector<uint32_t> suspects = StoresNotToRead();
      std::vector<rpc::BlobJob*> listed;
      std::vector<rpc::BlobJob*> unlisted;
      std::erase_if(searches, [&](Search& search) {
        const bool picked = search.PickStore(view.map(), suspects);
        if (picked)
          (Has(search.job->source->stores(), search.job->store) ? listed : unlisted)
              .push_back(search.job);
        if (!picked && !search.Conclude()) unsettled.push_back(search);
        return !picked;
      });
      RunAndSuspect(rpc::BlobVerb::kGet, listed, view.map(),
                    std::min(patience, deadline - scheduler_.Now()));
      RunAndSuspect(rpc::BlobVerb::kGetUnlisted, unlisted, view.map(),
                    std::min(patience, deadline - scheduler_.Now()));
      if (std::erase_if(searches, [](const Search& search) { return search.job->status.ok(); }) > 0)
        deadline = scheduler_.Now() + options_.timeout;
      for (Search& search : searches) search.NoteFailure();
      Count(Counter::kRetries, searches.empty() ? 0 : 1);
    }
    searches.insert(searches.end(), unsettled.begin(), unsettled.end());
    patience = std::min(2 * patience, options_.timeout);
    return searches.empty() ? Step::kDone : Step::kStalled;
  });
  for (const Search& search : searches) Abandon(*search.job, failure);
}

void Transport::PutCopies(std::span<rpc::BlobJob* const> blobs, const v1::ClusterMap& map,
                          bool desperate, Duration patience) {
  std::vector<uint32_t> avoided = desperate ? std::vector<uint32_t>() : Suspects();
  for (rpc::BlobJob* blob : blobs) {
    blob->status = Error(EHOSTUNREACH, "too few data nodes are up");
    blob->transient = true;
  }
  while (!InterruptScope::Poll()) {
    std::vector<rpc::BlobJob> puts;
    std::vector<rpc::BlobJob*> owners;
    for (rpc::BlobJob* blob : blobs) {
      if (blob->stored->stores_size() >= kMaxCopies) continue;
      for (const uint32_t store : rules::ChooseStores(map, *blob->stored, avoided, desperate)) {
        puts.emplace_back(*blob).store = store;
        owners.push_back(blob);
      }
    }
    if (puts.empty()) return;
    RunAndSuspect(rpc::BlobVerb::kPut, rpc::PointersTo(puts), map, patience);
    for (size_t i = 0; i < puts.size(); ++i) {
      if (puts[i].status.ok()) {
        owners[i]->stored->add_stores(puts[i].store);
        continue;
      }
      if (!Has(avoided, puts[i].store)) avoided.push_back(puts[i].store);
      owners[i]->status = puts[i].status;
      owners[i]->transient = puts[i].transient;
    }
  }
}

void Transport::Store(std::span<rpc::BlobJob> jobs) {
  if (jobs.empty()) return;
  const WaitTimer timer(*this);
  if (options_.credentials->claims.read_only()) {
    for (rpc::BlobJob& job : jobs) job.status = Error(EROFS, "the token is read-only");
    return;
  }
  if (const rpc::ViewPtr view = known_view(); HasOneStore(view)) {
    for (rpc::BlobJob& job : jobs) job.stored->add_stores(job.store = view->map().stores(0).id());
    return Transfer(rpc::BlobVerb::kPut, jobs);
  }
  std::vector<rpc::BlobJob*> pending = rpc::PointersTo(jobs);
  Duration patience = IsInBucket(known_view()) ? kFirstCachePatience : kFirstPatience;
  bool desperate = false;
  const absl::Status failure = Persist([&](const rpc::ClusterView& view, Instant& deadline) {
    PutCopies(pending, view.map(), desperate, std::min(patience, deadline - scheduler_.Now()));
    const int needed = rules::WantedCopies(view.map()) / 2 + 1;
    const size_t settled = std::erase_if(pending, [&](rpc::BlobJob* job) {
      const int copies = job->stored->stores_size();
      job->transient &= copies < needed;
      job->status =
          copies >= needed
              ? absl::OkStatus()
              : Annotate(job->status, Cat("a write needs ", needed, " copies, and has ", copies));
      return copies >= needed || (desperate && !job->transient);
    });
    if (settled > 0) deadline = scheduler_.Now() + options_.timeout;
    desperate = true;
    patience = std::min(2 * patience, options_.timeout);
    return pending.empty() ? Step::kDone : Step::kStalled;
  });
  for (rpc::BlobJob* job : pending) Abandon(*job, failure);
}

}  // namespace kestrelfs::libfs
