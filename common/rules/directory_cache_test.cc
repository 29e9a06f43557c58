#include "common/rules/directory_cache.h"

#include <map>

#include "common/base/limits.h"
#include "common/base/testing.h"

namespace kestrelfs {

namespace {

TEST(DirectoryCache, NeverGivesWhatWasErasedOrReplaced) {
  EXPECT_TRUE(rc::check([](const std::vector<std::pair<uint8_t, bool>>& steps) {
    constexpr size_t kBudget = 1000;
    DirectoryCache cache(kBudget);
    std::map<std::string, uint64_t> truth;
    uint64_t id = 0;
    for (const auto& [length, insert] : steps) {
      const std::string name(length % 24, 'n');
      truth[name] = insert ? ++id : 0;
      insert ? cache.Insert({1, name}, {.id = id}) : cache.Erase({1, name});
      RC_ASSERT(cache.Find({1, name}).has_value() == insert);
      RC_ASSERT(cache.bytes() <= kBudget);
      for (const auto& [known, expected] : truth) {
        const std::optional<Node> found = cache.Find({1, known});
        RC_ASSERT((!found || found->id == expected));
      }
    }
  }));
}

TEST(DirectoryCache, SpendsUnderAHundredBytesOnAShortName) {
  constexpr size_t kCount = 230'000;  // Just after the index has doubled.
  const size_t before = testing::AllocatedBytes();
  DirectoryCache cache(kGiB);
  for (size_t i = 1; i <= kCount; ++i) cache.Insert({i, "n01440764"}, {.id = i});
  EXPECT_EQ(cache.size(), kCount);
  EXPECT_LT(testing::AllocatedBytes() - before, 100 * kCount);
}

}  // namespace

}  // namespace kestrelfs
