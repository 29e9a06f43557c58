#include "server/exec/wait_queue.h"

#include <gtest/gtest.h>

#include <array>
#include <string>
#include <vector>

namespace kestrelfs::server {

namespace {

std::vector<Task> WaitingFor(const std::vector<std::string>& keys) {
  std::vector<Task> tasks;
  for (const std::string& key : keys) tasks.emplace_back().wanted_key = key;
  return tasks;
}

TEST(WaitQueue, AReleaseWakesOnlyThoseThatHaveMetTheLock) {
  WaitQueue queue;
  EXPECT_TRUE(queue.Park(WaitingFor({"a", "b", "a", ""}), queue.events()).empty());
  EXPECT_EQ(queue.Wake(std::array<std::string, 2>{"a", "c"}).size(), 2);
  EXPECT_FALSE(queue.empty());
  EXPECT_EQ(queue.WakeAll().size(), 2);
  EXPECT_TRUE(queue.empty());
}

TEST(WaitQueue, ATaskThatMayHaveMissedItsReleaseIsHandedBack) {
  WaitQueue queue;
  const uint64_t seen = queue.events();
  EXPECT_TRUE(queue.Wake(std::array<std::string, 1>{"a"}).empty());
  EXPECT_EQ(queue.Park(WaitingFor({"a"}), seen).size(), 1);
  EXPECT_TRUE(queue.empty());
}

}  // namespace

}  // namespace kestrelfs::server
