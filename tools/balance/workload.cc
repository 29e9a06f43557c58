#include "tools/balance/workload.h"

#include <algorithm>
#include <cmath>

namespace kestrelfs::libfs {

namespace {

constexpr double kNanosecond = 1e-9;

// Medians, since a thread that was preempted gives a time that no placement would change.
double MedianOr(std::vector<double> values, double otherwise) {
  if (values.empty()) return otherwise;
  const auto middle = values.begin() + std::ssize(values) / 2;
  std::ranges::nth_element(values, middle);
  return *middle;
}

bool IsWrite(v1::Event::Kind kind) {
  return kind == v1::Event::WRITE || kind == v1::Event::SET_ATTR || kind == v1::Event::MKDIR ||
         kind == v1::Event::REMOVE;
}

// Equation 2 of the Origami paper, fitted to the samples. What the runs took beyond their
// operations, for messages and commits, is shared out evenly among those.
ServiceTimes Calibrate(std::span<const Workload::Epochs* const> groups) {
  constexpr uint32_t kLongListing = 16;
  std::vector<double> reads, writes, forwards, items;
  std::vector<const v1::Event*> listings;
  double read_ops = 0, read_time = 0, write_ops = 0, write_time = 0, sampled_ops = 0,
         sampled_time = 0;
  for (const Workload::Epochs* epochs : groups) {
    for (const v1::Epoch& epoch : *epochs) {
      read_ops += static_cast<double>(epoch.reads().ops());
      read_time += static_cast<double>(epoch.reads().nanos()) * kNanosecond;
      write_time += static_cast<double>(epoch.writes().nanos()) * kNanosecond;
      for (const v1::Event& sample : epoch.samples()) {
        const double time = sample.nanos() * kNanosecond;
        const auto weight = static_cast<double>(epoch.stride());
        if (IsWrite(sample.kind())) {
          writes.push_back(time);
          write_ops += weight;
          continue;
        }
        sampled_ops += weight;
        sampled_time += weight * time;
        if (sample.kind() != v1::Event::LIST) {
          (sample.kind() == v1::Event::FORWARD ? forwards : reads).push_back(time);
          continue;
        }
        listings.push_back(&sample);
        if (sample.items() >= kLongListing) items.push_back(time / sample.items());
      }
    }
  }
  const double read = MedianOr(reads, 1e-6);
  const double shared =
      read_ops == 0
          ? 0
          : std::max(0.0, read_time / read_ops - sampled_time / std::max(sampled_ops, 1.0));
  const double item = MedianOr(items, read / 8);
  std::vector<double> bare;
  bare.reserve(listings.size());
  for (const v1::Event* listing : listings)
    bare.push_back(std::max(0.0, listing->nanos() * kNanosecond - item * listing->items()));
  const double write = MedianOr(writes, 4 * read);
  return {.read = read + shared,
          .write = write_ops == 0 ? write : write_time / write_ops,
          .listing = MedianOr(bare, read) + shared,
          .listed_item = item,
          .forward = MedianOr(forwards, read) + shared,
          .moved_inode = 2 * write};
}

struct Arrival {
  int64_t time_ns;
  double weight;
  Workload::Demand* demand;
};

// By load and not by the clock, so that pauses do not count.
void MarkSpans(std::vector<Arrival> arrivals) {
  std::ranges::sort(arrivals, {}, &Arrival::time_ns);
  double total = 0, before = 0;
  for (const Arrival& arrival : arrivals) {
    total += arrival.weight;
    arrival.demand->first = 1;
  }
  for (const Arrival& arrival : arrivals) {
    arrival.demand->last = before / total;
    arrival.demand->first = std::min(arrival.demand->first, arrival.demand->last);
    before += arrival.weight;
  }
}

}  // namespace

Workload Workload::From(std::span<const Epochs* const> groups, std::span<const int64_t> since_ns) {
  Workload workload{.times = Calibrate(groups)};
  std::vector<Arrival> arrivals;
  size_t most_samples = 1;
  for (const Epochs* epochs : groups) {
    const size_t others = arrivals.size();
    const int64_t since = since_ns.empty() ? INT64_MIN : since_ns[workload.busy_seconds.size()];
    double& busy = workload.busy_seconds.emplace_back();
    double active = 0;
    for (const v1::Epoch& epoch : *epochs) {
      const double fading = std::exp2(-static_cast<double>(epoch.age()));
      const double weight = (since_ns.empty() ? fading : 1) * static_cast<double>(epoch.stride());
      busy += fading * static_cast<double>(epoch.reads().nanos() + epoch.writes().nanos()) *
              kNanosecond;
      active += fading * static_cast<double>(epoch.active_ns()) * kNanosecond;
      for (const v1::Event& sample : epoch.samples()) {
        if (sample.kind() == v1::Event::FORWARD || sample.time_ns() < since) continue;
        Demand& demand = workload.demands[{sample.key().parent(), sample.key().name()}];
        arrivals.push_back({sample.time_ns(), weight, &demand});
        if (sample.kind() == v1::Event::LIST) {
          demand.listings += weight / (sample.whole() ? 1 : static_cast<double>(groups.size()));
          demand.listed_items += weight * sample.items();
        } else {
          (IsWrite(sample.kind()) ? demand.writes : demand.reads) += weight;
        }
      }
    }
    workload.active_seconds = std::max(workload.active_seconds, active);
    most_samples = std::max(most_samples, arrivals.size() - others);
  }
  workload.noise = 1 / std::sqrt(static_cast<double>(most_samples));
  MarkSpans(std::move(arrivals));
  return workload;
}

}  // namespace kestrelfs::libfs
