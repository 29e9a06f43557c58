#include "server/stats/load_collector.h"

#include <random>

#include "common/rules/records.h"

namespace kestrelfs::server {

void Observation::Describe(v1::Event& event) const {
  event.set_kind(kind);
  if (kind != v1::Event::FORWARD) rules::SetKey(key, *event.mutable_key());
  event.set_nanos(nanos);
  event.set_items(items);
  event.set_whole(whole);
}

uint64_t LoadCollector::DrawLot() {
  if (!enabled_) return 0;
  thread_local std::minstd_rand lots(scheduler_.RandomId() % INT32_MAX);
  return lots();
}

void LoadCollector::Add(uint64_t lot, const Observation& sample) {
  const int64_t now = scheduler_.WallNanos();
  const MutexLock lock(mutex_);
  std::vector<Sample>& samples = epochs_.back().samples;
  while (samples.size() == kMaxLoadSamples) {
    mask_ = 2 * mask_ + 1;
    std::erase_if(samples, [this](const Sample& kept) { return !Wants(kept.lot); });
  }
  if (!Wants(lot)) return;
  samples.push_back({lot, now, sample, std::string(sample.key.name)});
  samples.back().seen.key.name = {};
}

void LoadCollector::CountRun(bool writes, uint64_t ops, Duration spent) {
  if (!enabled_) return;
  Runs& runs = writes ? writes_ : reads_;
  runs.ops.fetch_add(ops, std::memory_order_relaxed);
  runs.nanos.fetch_add(spent.count(), std::memory_order_relaxed);
}

bool LoadCollector::TakeInRuns() {
  auto take = [](Runs& from, v1::Epoch::Runs& to) {
    const uint64_t ops = from.ops.exchange(0);
    to.set_ops(to.ops() + ops);
    to.set_nanos(to.nanos() + from.nanos.exchange(0));
    return ops;
  };
  v1::Epoch& epoch = epochs_.back().totals;
  epoch.set_stride(mask_ + 1);
  return take(reads_, *epoch.mutable_reads()) + take(writes_, *epoch.mutable_writes()) > 0;
}

void LoadCollector::StartEpoch() {
  epochs_.emplace_back();
  if (epochs_.size() > kLoadEpochs) epochs_.pop_front();
  mask_ = 0;
  started_ = scheduler_.Now();
}

void LoadCollector::Tick(Duration period) {
  const MutexLock lock(mutex_);
  v1::Epoch& totals = epochs_.back().totals;
  if (TakeInRuns()) totals.set_active_ns(totals.active_ns() + period.count());
  if (scheduler_.Now() - started_ >= kLoadEpoch) StartEpoch();
}

void LoadCollector::Report(bool reset, google::protobuf::RepeatedPtrField<v1::Epoch>& epochs) {
  const MutexLock lock(mutex_);
  TakeInRuns();
  for (const Epoch& epoch : epochs_) {
    v1::Epoch& report = *epochs.Add() = epoch.totals;
    for (const Sample& sample : epoch.samples) {
      Observation seen = sample.seen;
      seen.key.name = sample.name;
      v1::Event& event = *report.add_samples();
      seen.Describe(event);
      event.set_time_ns(sample.time_ns);
    }
  }
  for (int i = 0; i < epochs.size(); ++i) epochs[i].set_age(epochs.size() - 1 - i);
  if (!reset) return;
  epochs_.clear();
  StartEpoch();
}

}  // namespace kestrelfs::server
