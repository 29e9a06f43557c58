#include "server/background/blob_repair.h"

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/rpc/messages.h"
#include "common/rules/copies.h"
#include "common/rules/records.h"
#include "server/namespace/repair_mark.h"

namespace kestrelfs::server {

namespace {

bool Lists(const v1::Blob& blob, uint32_t store) {
  return std::count(blob.stores().begin(), blob.stores().end(), store) > 0;
}

}  // namespace

bool ListCopies(const v1::ClusterMap& map, std::span<const uint32_t> added, v1::Blob& blob) {
  std::vector<uint32_t> stores(blob.stores().begin(), blob.stores().end());
  std::ranges::copy_if(added, std::back_inserter(stores),
                       [&](uint32_t id) { return !Lists(blob, id); });
  if (std::ssize(stores) == blob.stores_size()) return false;
  // A lost data node stays listed while there is room, since its copy counts again if it returns.
  const bool crowded = stores.size() > kMaxListedCopies;
  std::erase_if(stores, [&](uint32_t id) {
    const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
    const auto& drained = map.drained_stores();
    return store == nullptr ? std::count(drained.begin(), drained.end(), id) > 0
                            : crowded && store->state() == v1::ClusterMap::Store::LOST;
  });
  blob.mutable_stores()->Assign(stores.begin(), stores.end());
  return true;
}

void BlobRepair::Transfer(rpc::BlobVerb verb, const v1::ClusterMap& map,
                          std::vector<rpc::BlobJob>& jobs) {
  client_.Run(verb, rpc::PointersTo(jobs), map, std::chrono::seconds(3));
}

void BlobRepair::Run(const v1::ClusterMap& map, Blobs& blobs) {
  if (clock_.Now() - refusers_cleared_ > std::chrono::minutes(1)) {
    refusers_.clear();
    refusers_cleared_ = clock_.Now();
  }
  std::vector<Task> tasks = Survey(map, blobs);
  for (std::span<Task> rest = tasks; !rest.empty();) {
    size_t count = 0;
    for (size_t bytes = 0; count < rest.size() && bytes < kMaxRepairBytes; ++count)
      bytes += rest[count].item->blob.size();
    Fetch(map, rest.first(count));
    Deliver(map, rest.first(count));
    rest = rest.subspan(count);
  }
  for (auto& [id, item] : blobs) {
    if (std::cmp_less(item.safe_copies, rules::WantedCopies(map)) && AwaitsDrain(map, item.blob))
      item.status.Update(Error(ENOSPC, "too few data nodes are up to finish the drain"));
  }
}

void BlobRepair::Copy(const v1::ClusterMap& map, std::span<Item* const> items) {
  std::vector<Task> tasks;
  for (Item* item : items)
    tasks.push_back(
        {item, {item->blob.stores().begin(), item->blob.stores().end()}, item->targets});
  Fetch(map, tasks);
  Deliver(map, tasks);
}

std::map<uint32_t, uint32_t> BlobRepair::TimesOfStores(const v1::ClusterMap& map) {
  std::vector<rpc::StoreUsage> usages(map.stores_size());
  std::vector<rpc::BlobJob> jobs;
  for (const v1::ClusterMap::Store& store : map.stores()) {
    if (store.state() == v1::ClusterMap::Store::UP)
      jobs.push_back({.store = store.id(), .usage = &usages[jobs.size()]});
  }
  Transfer(rpc::BlobVerb::kUsage, map, jobs);
  std::map<uint32_t, uint32_t> times;
  for (const rpc::BlobJob& job : jobs) {
    if (job.status.ok()) times[job.store] = job.usage->time;
  }
  return times;
}

std::vector<BlobRepair::Task> BlobRepair::Survey(const v1::ClusterMap& map, Blobs& blobs) {
  std::vector<rpc::BlobJob> probes;
  for (const auto& [id, item] : blobs) {
    for (const uint32_t listed : item.blob.stores()) {
      const v1::ClusterMap::Store* const store = rules::FindStore(map, listed);
      if (store != nullptr && store->state() == v1::ClusterMap::Store::UP)
        probes.push_back({.store = listed, .id = id});
    }
  }
  Transfer(rpc::BlobVerb::kProbe, map, probes);

  std::vector<Task> tasks;
  auto probe = probes.begin();
  for (auto& [id, item] : blobs) {
    Task task{&item, {}, rules::ChooseStores(map, item.blob, refusers_)};
    if (task.targets.empty()) task.targets = rules::ChooseStores(map, item.blob);
    for (; probe != probes.end() && probe->id == id; ++probe) {
      if (probe->status.ok()) {
        task.sources.push_back(probe->store);
        item.safe_copies += rules::FindStore(map, probe->store)->draining() ? 0 : 1;
      } else if (probe->transient) {
        item.status.Update(probe->status);
      } else if (!rules::FindStore(map, probe->store)->draining()) {
        task.targets.push_back(probe->store);
      }
    }
    task.had_source = !task.sources.empty();
    if (!task.targets.empty()) tasks.push_back(std::move(task));
  }
  return tasks;
}

void BlobRepair::Fetch(const v1::ClusterMap& map, std::span<Task> tasks) {
  for (;;) {
    std::vector<rpc::BlobJob> jobs;
    std::vector<Task*> readers;
    for (Task& task : tasks) {
      if (!task.bytes.empty() || task.sources.empty()) continue;
      const uint32_t size = task.item->blob.size();
      task.bytes.resize(size);
      jobs.push_back(
          {task.sources.back(), rules::IdOf(task.item->blob), size, 0, size, task.bytes.data()});
      task.sources.pop_back();
      readers.push_back(&task);
    }
    if (jobs.empty()) return;
    Transfer(rpc::BlobVerb::kGet, map, jobs);
    for (size_t i = 0; i < jobs.size(); ++i) {
      if (!jobs[i].status.ok()) readers[i]->bytes.clear();
    }
  }
}

void BlobRepair::Deliver(const v1::ClusterMap& map, std::span<Task> tasks) {
  std::vector<rpc::BlobJob> jobs;
  std::vector<Item*> items;
  for (Task& task : tasks) {
    const v1::Blob& blob = task.item->blob;
    if (task.bytes.empty()) {
      // Otherwise there is nothing to do until a data node returns, which starts a new round.
      if (task.had_source || AwaitsDrain(map, blob))
        task.item->status.Update(Error(EIO, "a file has no good copy in reach; fsck names it"));
      continue;
    }
    for (const uint32_t store : task.targets) {
      jobs.push_back({.store = store,
                      .id = rules::IdOf(blob),
                      .size = blob.size(),
                      .from = task.bytes.data()});
      items.push_back(task.item);
    }
  }
  // A copy that no file lists is not to be trusted: the blob's writer could have put it there.
  Transfer(rpc::BlobVerb::kReplace, map, jobs);
  for (size_t i = 0; i < jobs.size(); ++i) {
    items[i]->status.Update(jobs[i].status);
    const uint32_t store = jobs[i].store;
    if (jobs[i].status.ok()) {
      ++items[i]->safe_copies;
      if (!Lists(items[i]->blob, store)) items[i]->added.push_back(store);
    } else if (std::ranges::count(refusers_, store) == 0) {
      refusers_.push_back(store);
    }
  }
  for (Task& task : tasks) std::string().swap(task.bytes);
}

}  // namespace kestrelfs::server
