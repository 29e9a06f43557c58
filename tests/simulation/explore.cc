#include "tests/simulation/explore.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <iostream>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"

namespace kestrelfs::simulation {

namespace {

// What a crash of the test program prints, since its handler can format nothing.
char seed_line[64];
size_t seed_line_bytes = 0;

void NameSeedAndDie(int signal) {
  [[maybe_unused]] const ssize_t written = write(STDERR_FILENO, seed_line, seed_line_bytes);
  std::signal(signal, SIG_DFL);
  std::raise(signal);
}

uint64_t Setting(const char* name, uint64_t otherwise) {
  const char* const text = std::getenv(name);
  if (text == nullptr) return otherwise;
  uint64_t value = 0;
  EXPECT_TRUE(absl::SimpleAtoi(text, &value)) << name << " must be a number";
  return value;
}

}  // namespace

Outcome RunSchedule(const Scenario& scenario, uint64_t seed) {
  World::Resources();  // Making them takes locks, which would change the first schedule.
  seed_line_bytes = absl::SNPrintF(seed_line, sizeof seed_line, "KESTRELFS_SEED=%d\n", seed);
  World world(seed);
  world.simulator.Run([&] { scenario(world); });
  return {world.violation, world.simulator.trace()};
}

void ExpectNoViolation(const Scenario& scenario, uint64_t count) {
  for (const int signal : {SIGABRT, SIGSEGV}) std::signal(signal, NameSeedAndDie);
  const uint64_t only = Setting("KESTRELFS_SEED", 0);
  const uint64_t first = only != 0 ? only : 1;
  count = only != 0 ? 1 : Setting("KESTRELFS_SCHEDULES", count);
  const Instant start = Now();
  for (uint64_t seed = first; seed < first + count; ++seed) {
    const Outcome outcome = RunSchedule(scenario, seed);
    ASSERT_EQ(outcome.violation, "") << outcome.trace << "Replay it with KESTRELFS_SEED=" << seed;
    if (only != 0) std::cout << outcome.trace;
  }
  const std::chrono::duration<double> spent = Now() - start;
  std::cout << absl::StrFormat("%d schedules, %.0f a second\n", count,
                               static_cast<double>(count) / spent.count());
}

void ExpectViolation(const Scenario& scenario, uint64_t count, std::string_view expected) {
  for (uint64_t seed = 1; seed <= count; ++seed) {
    const Outcome outcome = RunSchedule(scenario, seed);
    if (outcome.violation.find(expected) == std::string::npos) continue;
    std::cout << "Seed " << seed << " catches it: " << outcome.violation << "\n";
    EXPECT_EQ(RunSchedule(scenario, seed).trace, outcome.trace);
    return;
  }
  ADD_FAILURE() << "none of " << count << " schedules says \"" << expected << "\"";
}

}  // namespace kestrelfs::simulation
