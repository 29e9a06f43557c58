// What the loops work on, and how they count it.
#ifndef KESTRELFS_BENCHMARKS_LOOPS_SAMPLES_H_
#define KESTRELFS_BENCHMARKS_LOOPS_SAMPLES_H_

#include <benchmark/benchmark.h>

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "common/base/strings.h"

namespace kestrelfs::benchmarks {

// An iteration goes over this many different items, so that no branch predictor learns them all.
inline constexpr size_t kSamples = 4096;

inline std::string SampleName(size_t number) { return Cat("image-", 10'000'000 + number, ".jpg"); }

// Paths of `depth` names, ten to a directory. The last three levels of directories branch by ten.
inline std::vector<std::string> SamplePaths(int64_t depth) {
  std::vector<std::string> paths;
  for (size_t i = 0; i < kSamples; ++i) {
    const size_t file = i * 2531 % kSamples;  // Scatters the files of a directory.
    std::string path = Cat("/", SampleName(file));
    size_t directory = file / 10;
    for (int64_t level = 1; level < depth; ++level, directory /= 10)
      path.insert(0, Cat("/folder-", directory % 10));
    paths.push_back(path);
  }
  return paths;
}

inline void CountItems(benchmark::State& state, size_t per_iteration) {
  state.SetItemsProcessed(static_cast<int64_t>(state.iterations() * per_iteration));
}

}  // namespace kestrelfs::benchmarks

#endif  // KESTRELFS_BENCHMARKS_LOOPS_SAMPLES_H_
