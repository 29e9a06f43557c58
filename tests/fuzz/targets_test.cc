// Keeps the targets working between runs of the fuzzer, on their seeds and on seeded mutations.
#include "tests/fuzz/targets.h"

#include <gtest/gtest.h>

#include <random>

namespace kestrelfs::fuzz {

namespace {

TEST(FuzzTargets, SurviveMutationsOfTheirSeeds) {
  for (const auto& [name, target] : Targets()) {
    const std::vector<std::string> seeds = target.seeds();
    ASSERT_FALSE(seeds.empty()) << name;
    std::minstd_rand random(1);
    for (size_t round = 0; round < 150; ++round) {
      std::string input = seeds[round % seeds.size()];
      for (size_t changes = round < seeds.size() ? 0 : 1 + random() % 3;
           changes > 0 && !input.empty(); --changes) {
        const size_t at = random() % input.size();
        if (random() % 8 == 0) {
          input.resize(at);
        } else {
          input[at] = static_cast<char>(random() >> 8);
        }
      }
      target.run(input);
    }
  }
}

}  // namespace

}  // namespace kestrelfs::fuzz
