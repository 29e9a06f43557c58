#include "coord/txn/lock_table.h"

#include <algorithm>

#include "common/base/testing.h"

namespace kestrelfs::coord {

namespace {

bool Conflict(const LockTable::Request& a, const LockTable::Request& b) {
  return std::any_of(a.begin(), a.end(), [&](const auto& lock) {
    const auto other = b.find(lock.first);
    return other != b.end() && std::max(lock.second, other->second) == LockTable::Mode::kExclusive;
  });
}

TEST(LockTable, GrantsExactlyTheRequestsThatConflictWithNoEarlierOne) {
  EXPECT_TRUE(rc::check([](const std::vector<uint8_t>& steps) {
    LockTable table{SystemScheduler()};
    std::vector<std::pair<LockTable::Request, std::unique_ptr<LockTable::Ticket>>> queue;
    for (const uint8_t step : steps) {
      if (step % 3 == 0 && !queue.empty()) {
        queue.erase(queue.begin() + static_cast<int>(step % queue.size()));
      } else {
        const LockTable::Request request = {{Cat(step & 3), LockTable::Mode{step >> 2 & 1}},
                                            {Cat(step >> 3 & 3), LockTable::Mode::kShared}};
        queue.emplace_back(request, std::make_unique<LockTable::Ticket>(table, request));
      }
      for (auto it = queue.begin(); it != queue.end(); ++it) {
        const bool blocked = std::any_of(queue.begin(), it, [&](const auto& earlier) {
          return Conflict(earlier.first, it->first);
        });
        RC_ASSERT(it->second->Await(Instant()) == !blocked);
      }
    }
  }));
}

}  // namespace

}  // namespace kestrelfs::coord
