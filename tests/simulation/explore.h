#ifndef KESTRELFS_TESTS_SIMULATION_EXPLORE_H_
#define KESTRELFS_TESTS_SIMULATION_EXPLORE_H_

#include <cstdint>
#include <functional>
#include <string>

#include "tests/simulation/world.h"

namespace kestrelfs::simulation {

// Runs as a schedule's first thread, and calls World::Fail for what must not happen.
using Scenario = std::function<void(World&)>;

struct Outcome {
  std::string violation;  // Empty if there was none.
  std::string trace;
};

Outcome RunSchedule(const Scenario& scenario, uint64_t seed);

// Fails the test at the first of `count` seeds that gives a violation, and prints its trace.
// Instead of those, $KESTRELFS_SEED names one seed, and $KESTRELFS_SCHEDULES another count.
void ExpectNoViolation(const Scenario& scenario, uint64_t count);

// For a scenario with a planted bug. Fails the test unless one of the first `count` seeds gives a
// violation whose text has `expected`, and that seed gives the same trace again.
void ExpectViolation(const Scenario& scenario, uint64_t count, std::string_view expected);

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_EXPLORE_H_
