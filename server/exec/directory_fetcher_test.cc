#include "server/exec/directory_fetcher.h"

#include <sys/stat.h>

#include <future>

#include "common/base/testing.h"
#include "common/rpc/event_loop.h"
#include "common/rpc/server/scripted_server.h"

namespace kestrelfs::server {

namespace {

class DirectoryFetcherTest : public ::testing::Test {
 protected:
  static constexpr KeyView kKey{kRootId, "d"};

  DirectoryFetcherTest() {
    v1::ClusterMap map;
    map.set_volume(1);
    map.set_version(1);
    map.add_groups()->set_primary(owner_.address());
    map.add_stores();
    map.mutable_slots()->Resize(kRingSlots, 0);
    testing::Must(replica_.Adopt(map));
  }
  ~DirectoryFetcherTest() override { loop_.Stop(); }

  void Want() { fetcher_.Fetch({Task{.wanted_key = kKey.Encode()}}); }

  // Answers the lookup, and returns the tasks that were waiting for it.
  std::vector<Task> Answer(const rpc::ScriptedServer::Received& lookup, uint32_t mode) {
    resumed_ = {};
    v1::Result result;
    result.set_error(mode == 0 ? ENOENT : 0);
    result.mutable_inode()->set_id(9);
    result.mutable_inode()->set_mode(mode);
    lookup.Answer(result);
    return resumed_.get_future().get();
  }

  bool Cached() { return NamespaceReplica::Guard(replica_).Find(kKey).has_value(); }

  rpc::ScriptedServer owner_;
  rpc::EventLoop loop_;
  std::atomic<uint64_t> fetches_ = 0;
  std::promise<std::vector<Task>> resumed_;
  NamespaceReplica replica_{loop_, owner_.credentials(), kMiB};
  DirectoryFetcher fetcher_{replica_, SystemScheduler(), fetches_, [this](std::vector<Task> tasks) {
                              resumed_.set_value(std::move(tasks));
                            }};
};

TEST_F(DirectoryFetcherTest, DropsAReplyThatAnInvalidationHasOvertaken) {
  Want();
  const auto lookup = owner_.Next();
  replica_.Invalidate(kKey);
  EXPECT_EQ(Answer(lookup, S_IFDIR).size(), 1U);
  EXPECT_FALSE(Cached());

  Want();
  Answer(owner_.Next(), S_IFDIR);
  EXPECT_TRUE(Cached());
  replica_.Invalidate(kKey);
  EXPECT_FALSE(Cached());
}

// The directory may have been made after the owner answered, but before the latecomer began.
TEST_F(DirectoryFetcherTest, KeepsAnOlderNoFromALatecomer) {
  Want();
  const auto lookup = owner_.Next();
  Want();
  const std::vector<Task> tasks = Answer(lookup, 0);
  ASSERT_EQ(tasks.size(), 2U);
  EXPECT_EQ(tasks[0].findings.size() + tasks[1].findings.size(), 1U);
  EXPECT_EQ(fetches_, 1U);
  EXPECT_FALSE(Cached());
}

}  // namespace

}  // namespace kestrelfs::server
