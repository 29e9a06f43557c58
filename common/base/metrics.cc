#include "common/base/metrics.h"

#include <cmath>

namespace kestrelfs {

uint64_t Histogram::count() const {
  uint64_t total = 0;
  for (const auto& count : counts_) total += count;
  return total;
}

void MetricsReport::Counter(std::string name, std::string help, Labels labels, double value) {
  samples.push_back(
      {Sample::Kind::kCounter, std::move(name), std::move(help), std::move(labels), value});
}

void MetricsReport::Gauge(std::string name, std::string help, Labels labels, double value) {
  samples.push_back(
      {Sample::Kind::kGauge, std::move(name), std::move(help), std::move(labels), value});
}

void MetricsReport::Distribution(std::string name, std::string help, Labels labels,
                                 const Histogram& histogram, double unit) {
  Sample sample{Sample::Kind::kHistogram, std::move(name), std::move(help), std::move(labels),
                static_cast<double>(histogram.sum()) * unit};
  uint64_t count = 0;
  for (size_t i = 0; i < Histogram::kBuckets; ++i) {
    count += histogram.count(i);
    sample.buckets.emplace_back(
        i + 1 < Histogram::kBuckets ? std::ldexp(unit, static_cast<int>(i)) : INFINITY, count);
  }
  samples.push_back(std::move(sample));
}

Metrics::Source::Source(Metrics& metrics, Collector collector) : metrics_(metrics) {
  const MutexLock lock(metrics_.mutex_);
  entry_ = metrics_.collectors_.insert(metrics_.collectors_.end(), std::move(collector));
}

Metrics::Source::~Source() {
  const MutexLock lock(metrics_.mutex_);
  metrics_.collectors_.erase(entry_);
}

MetricsReport Metrics::Collect() {
  MetricsReport report;
  const MutexLock lock(mutex_);
  for (const Collector& collector : collectors_) collector(report);
  return report;
}

}  // namespace kestrelfs
