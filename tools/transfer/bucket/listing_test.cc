#include "tools/transfer/bucket/listing.h"

#include <gtest/gtest.h>

#include <map>
#include <random>
#include <set>

#include "common/base/status.h"

namespace kestrelfs::transfer {
namespace {

// Lists `keys`, which it borrows, in their order.
Listing::Lister ListerOf(const std::vector<std::string>& keys, size_t page_size) {
  return [&keys, page_size](const std::string& prefix, const std::string& after,
                            const std::string& token, size_t limit) {
    s3::ObjectPage page;
    for (size_t i = token.empty() ? 0 : std::stoul(token); i < keys.size(); ++i) {
      if (!keys[i].starts_with(prefix) || (token.empty() && keys[i] <= after)) continue;
      if (page.objects.size() == (limit == 0 ? page_size : limit)) {
        page.token = std::to_string(i);
        break;
      }
      page.objects.push_back({keys[i]});
    }
    return page;
  };
}

absl::StatusOr<std::multimap<std::string, bool>> ListAll(Listing& listing) {
  std::multimap<std::string, bool> found;
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const std::vector<Listing::Found> page, listing.Next());
    if (page.empty()) return found;
    for (const Listing::Found& one : page) found.emplace(one.object.key, one.has_children);
  }
}

TEST(Listing, GivesEachKeyOnceAndKnowsItsChildren) {
  for (uint32_t seed = 0; seed < 200; ++seed) {
    std::mt19937 random(seed);
    const std::vector<std::string> letters = {"a", "b", "z", "{", "9", ":", "-", "/a", "/z", "é"};
    std::set<std::string> unique;
    for (size_t count = random() % 400; count > 0; --count) {
      std::string key = "top/a";
      for (size_t length = random() % 6; length > 0; --length)
        key += letters[random() % (2 + seed % 9)];
      unique.insert(key);
    }
    std::multimap<std::string, bool> expected;
    for (const std::string& key : unique) {
      const auto next = unique.lower_bound(key + '/');
      expected.emplace(key, next != unique.end() && next->starts_with(key + '/'));
    }
    const std::vector<std::string> keys(unique.begin(), unique.end());
    Listing listing(ListerOf(keys, 1 + seed % 7), "top/", 1 + seed % 8, /*at_once=*/true);
    ASSERT_EQ(ListAll(listing).value(), expected) << "seed " << seed;
  }
}

TEST(Listing, AStoreOutOfOrderIsListedWholeOrRefused) {
  const std::vector<std::string> early = {"a2", "a1", "a3", "a4", "b1", "a5"};
  Listing whole(ListerOf(early, 2), "", 8, /*at_once=*/true);
  EXPECT_EQ(ListAll(whole).value().size(), early.size());

  const std::vector<std::string> late = {"a1", "a2", "a4", "a3", "b1"};
  Listing split(ListerOf(late, 2), "", 8, /*at_once=*/true);
  EXPECT_EQ(ErrorNumber(ListAll(split).status()), EPROTO);
  Listing single(ListerOf(late, 2), "", 1, /*at_once=*/true);
  EXPECT_EQ(ListAll(single).value().size(), late.size());
}

}  // namespace
}  // namespace kestrelfs::transfer
