#include "server/collector.h"

#include <random>

#include "common/random.h"

namespace kestrelfs::server {

uint64_t Collector::DrawLot() {
  thread_local std::minstd_rand lots(RandomId() % INT32_MAX);
  return lots();
}

void Collector::Add(uint64_t lot, v1::Event sample) {
  sample.set_time_ns(WallNanos());
  const std::lock_guard lock(mutex_);
  auto& samples = *epochs_.back().mutable_samples();
  while (lots_.size() == kMaxLoadSamples) {
    mask_ = 2 * mask_ + 1;
    int kept = 0;
    for (int i = 0; i < samples.size(); ++i) {
      if (!Wants(lots_[i])) continue;
      samples.SwapElements(i, kept);
      lots_[kept++] = lots_[i];
    }
    lots_.resize(kept);
    while (samples.size() > kept) samples.RemoveLast();
  }
  if (!Wants(lot)) return;
  lots_.push_back(lot);
  *samples.Add() = std::move(sample);
}

void Collector::CountRun(bool writes, uint64_t ops, Duration spent) {
  if (!enabled_) return;
  Runs& runs = writes ? writes_ : reads_;
  runs.ops.fetch_add(ops, std::memory_order_relaxed);
  runs.nanos.fetch_add(spent.count(), std::memory_order_relaxed);
}

bool Collector::TakeInRuns() {
  auto take = [](Runs& from, v1::Epoch::Runs& to) {
    const uint64_t ops = from.ops.exchange(0);
    to.set_ops(to.ops() + ops);
    to.set_nanos(to.nanos() + from.nanos.exchange(0));
    return ops;
  };
  v1::Epoch& epoch = epochs_.back();
  epoch.set_stride(mask_ + 1);
  return take(reads_, *epoch.mutable_reads()) + take(writes_, *epoch.mutable_writes()) > 0;
}

void Collector::StartEpoch() {
  epochs_.emplace_back();
  if (epochs_.size() > kLoadEpochs) epochs_.pop_front();
  lots_.clear();
  mask_ = 0;
  started_ = Now();
}

void Collector::Tick(Duration period) {
  const std::lock_guard lock(mutex_);
  if (TakeInRuns()) epochs_.back().set_active_ns(epochs_.back().active_ns() + period.count());
  if (Now() - started_ >= kLoadEpoch) StartEpoch();
}

void Collector::Report(bool reset, google::protobuf::RepeatedPtrField<v1::Epoch>& epochs) {
  const std::lock_guard lock(mutex_);
  TakeInRuns();
  for (const v1::Epoch& epoch : epochs_) *epochs.Add() = epoch;
  for (int i = 0; i < epochs.size(); ++i) epochs[i].set_age(epochs.size() - 1 - i);
  if (!reset) return;
  epochs_.clear();
  StartEpoch();
}

}  // namespace kestrelfs::server
