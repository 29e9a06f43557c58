#include "common/threads/merge_queue.h"

#include <future>

#include "common/base/testing.h"

namespace kestrelfs {

namespace {

TEST(MergeQueue, MergesWhatPilesUpAndRefusesPastItsBound) {
  std::promise<void> entered;
  std::promise<void> proceed;
  std::vector<std::vector<int>> batches;
  MergeQueue<int> queue(SystemScheduler(), /*capacity=*/5, /*max_batch=*/3,
                        [&](std::vector<int>& batch) {
                          batches.push_back(batch);
                          if (batches.size() > 1) return;
                          entered.set_value();
                          proceed.get_future().wait();
                        });
  EXPECT_TRUE(queue.Push(0));
  entered.get_future().wait();
  for (int i = 1; i <= 6; ++i) EXPECT_EQ(queue.Push(i), i <= 5);
  proceed.set_value();
  queue.Stop();
  EXPECT_FALSE(queue.Push(7));
  EXPECT_EQ(batches, (std::vector<std::vector<int>>{{0}, {1, 2, 3}, {4, 5}}));
}

}  // namespace

}  // namespace kestrelfs
