#include "tests/simulation/etcd.h"

#include "common/base/status.h"

namespace kestrelfs::simulation {

absl::Status SimulatedEtcd::Call(std::function<void()> step) {
  constexpr Duration kPatience = std::chrono::milliseconds(50);
  Simulator& simulator = host_.simulator();
  Duration round_trip = kPatience;
  if (const std::optional<Duration> there = links_.Travel(host_.name(), kEtcdHost);
      there && host_.alive()) {
    simulator.At(simulator.now() + *there, std::move(step));
    round_trip = *there + links_.Travel(kEtcdHost, host_.name()).value_or(kPatience);
  }
  simulator.Sleep(std::min(round_trip, kPatience));
  return round_trip < kPatience ? absl::OkStatus() : Error(EHOSTUNREACH, "etcd does not answer");
}

absl::StatusOr<std::map<std::string, replication::Etcd::Value>> SimulatedEtcd::Get(
    const std::string& key, bool as_prefix) {
  const auto found = std::make_shared<std::map<std::string, Value>>();
  KFS_RETURN_IF_ERROR(Call([&records = records_, key, as_prefix, found] {
    for (const auto& [name, value] : records.values) {
      if (as_prefix ? name.starts_with(key) : name == key) found->emplace(name, value);
    }
  }));
  return std::move(*found);
}

absl::StatusOr<std::optional<int64_t>> SimulatedEtcd::Swap(const std::string& key,
                                                           const Value& value) {
  const auto revision = std::make_shared<std::optional<int64_t>>();
  KFS_RETURN_IF_ERROR(Call([&records = records_, key, value, revision] {
    Value& stored = records.values[key];
    if (stored.revision != value.revision && !records.ignores_revisions) return;
    stored = {value.bytes, ++records.revision};
    *revision = stored.revision;
  }));
  return *revision;
}

}  // namespace kestrelfs::simulation
