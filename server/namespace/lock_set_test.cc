#include "server/namespace/lock_set.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <array>

namespace kestrelfs::server {
namespace {

constexpr int kLockOwners = 3;
constexpr int kLockedBytes = 12;
using ByteLocks = std::array<std::array<int, kLockedBytes>, kLockOwners>;

ByteLocks ByByte(const v1::FileLocks& held) {
  ByteLocks bytes{};
  for (const v1::FileLock& lock : held.locks()) {
    for (uint64_t at = lock.start(); at < lock.end(); ++at) bytes[lock.owner()][at] += lock.type();
  }
  return bytes;
}

TEST(LockSetTest, AgreesWithATableOfBytes) {
  EXPECT_TRUE(rc::check([] {
    v1::FileLocks held;
    ByteLocks expected{};
    auto pick = [](int from, int end) {
      return *rc::gen::resize(100, rc::gen::inRange(from, end));
    };
    for (int step = 0; step < 30; ++step) {
      const int owner = pick(0, kLockOwners);
      const int type = pick(0, 3);
      const int start = pick(0, kLockedBytes);
      const int end = pick(start, kLockedBytes) + 1;
      bool conflict = false;
      for (int other = 0; other < kLockOwners; ++other) {
        for (int at = start; at < end; ++at)
          conflict |= other != owner && type != 0 && expected[other][at] + type > 2 &&
                      expected[other][at] != 0;
      }
      v1::FileLock wanted;
      wanted.set_owner(owner);
      wanted.set_type(static_cast<v1::FileLock::Type>(type));
      wanted.set_start(start);
      wanted.set_end(end);
      RC_ASSERT((FindConflict(held, wanted) != nullptr) == conflict);
      if (conflict) continue;
      ApplyLock(wanted, held);
      std::fill(expected[owner].begin() + start, expected[owner].begin() + end, type);
      RC_ASSERT(ByByte(held) == expected);
    }
  }));
}

}  // namespace
}  // namespace kestrelfs::server
