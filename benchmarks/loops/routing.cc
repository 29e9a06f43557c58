// From a path to the MNode group that owns it.
#include <benchmark/benchmark.h>

#include <cstdint>
#include <string>
#include <vector>

#include "benchmarks/loops/samples.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "common/rules/placement.h"

namespace kestrelfs::benchmarks {

namespace {

constexpr uint32_t kRoutedGroups = 16;

// As a client does it. No name is among the exceptions, which is the usual case.
void RouteByName(benchmark::State& state) {
  Placement placement(DealSlots(kRoutedGroups));
  for (int64_t i = 0; i < state.range(0); ++i) placement.AddPathWalk(Cat("labels-", i, ".json"));
  const std::vector<std::string> paths = SamplePaths(10);
  while (state.KeepRunning()) {
    for (const std::string& path : paths)
      benchmark::DoNotOptimize(placement.OwnerByName(LastName(path)));
  }
  CountItems(state, paths.size());
}
BENCHMARK(RouteByName)->ArgName("exceptions")->Arg(0)->Arg(256);

// As an MNode does it for a path-walk name, which is hashed with its parent.
void RouteByParent(benchmark::State& state) {
  Placement placement(DealSlots(kRoutedGroups));
  placement.AddPathWalk("Makefile");
  while (state.KeepRunning()) {
    for (uint64_t parent = 1; parent <= kSamples; ++parent)
      benchmark::DoNotOptimize(placement.Owner(parent, "Makefile"));
  }
  CountItems(state, kSamples);
}
BENCHMARK(RouteByParent);

}  // namespace

}  // namespace kestrelfs::benchmarks
