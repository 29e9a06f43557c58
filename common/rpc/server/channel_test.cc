#include <future>

#include "common/base/testing.h"
#include "common/rpc/event_loop.h"
#include "common/rpc/round.h"
#include "common/rpc/server/scripted_server.h"

namespace kestrelfs::rpc {

namespace {

class ChannelTest : public ::testing::Test {
 protected:
  std::future<std::vector<ResultPtr>> Send(const std::vector<std::string>& paths,
                                           Duration timeout = std::chrono::seconds(60)) {
    return std::async(std::launch::async, [this, paths, timeout] {
      std::deque<v1::Op> ops;
      Round round;
      for (const std::string& path : paths) {
        ops.emplace_back().set_path(path);
        round.Add(channel_, ops.back());
      }
      return round.Run(Now() + timeout);
    });
  }

  static void Echo(const ScriptedServer::Received& received) {
    v1::Result result;
    result.set_detail(received.op->path());
    received.Answer(result);
  }

  ScriptedServer server_;
  EventLoop loop_;
  Channel channel_{loop_, {server_.address(), kMNodeMethod, server_.credentials()}};
};

TEST_F(ChannelTest, PairsResultsWithOperationsInAnyOrderAndOfAnySize) {
  const std::vector<std::string> paths = {"a", testing::RandomBytes(20 * kMiB, 0), "c"};
  auto pending = Send(paths);
  const std::vector received = {server_.Next(), server_.Next(), server_.Next()};
  for (const int i : {2, 0, 1}) Echo(received[i]);
  const std::vector<ResultPtr> results = pending.get();
  for (size_t i = 0; i < paths.size(); ++i) EXPECT_TRUE(results[i]->detail() == paths[i]);
  EXPECT_EQ(channel_.map_version(), 5U);
}

TEST_F(ChannelTest, SaysWhetherAFailedOperationMayHaveRun) {
  const std::string address = server_.address();
  auto pending = Send({"sent"});
  server_.Next();
  server_.Stop();
  EXPECT_EQ(pending.get().front()->advice(), v1::Result::UNSURE);
  const ResultPtr unsent = Send({"unsent"}).get().front();
  EXPECT_EQ(unsent->advice(), v1::Result::RETRY);
  EXPECT_EQ(unsent->detail(), address + ": Connection refused");
}

TEST_F(ChannelTest, ALateAnswerGoesToNobodyElse) {
  auto first = Send({"late"}, std::chrono::seconds(1));
  const ScriptedServer::Received late = server_.Next();
  EXPECT_EQ(first.get().front()->error(), ETIMEDOUT);
  auto second = Send({"next"});
  const ScriptedServer::Received next = server_.Next();
  Echo(late);
  Echo(next);
  EXPECT_EQ(second.get().front()->detail(), "next");
}

TEST_F(ChannelTest, AServerStopsReadingFromACallerThatIsFarAhead) {
  auto pending = Send(std::vector<std::string>(2 * kMaxStreamOps, "x"));
  EXPECT_TRUE(testing::Eventually([&] { return server_.waiting() >= kMaxStreamOps; }));
  std::this_thread::sleep_for(std::chrono::milliseconds(200));
  EXPECT_LT(server_.waiting(), kMaxStreamOps + kMaxOpsPerMessage);
  for (size_t i = 0; i < 2 * kMaxStreamOps; ++i) Echo(server_.Next());
  EXPECT_EQ(pending.get().back()->detail(), "x");
}

TEST_F(ChannelTest, RefusesPastItsBound) {
  Channel narrow(loop_, {server_.address(), kMNodeMethod, server_.credentials()}, /*max_ops=*/1);
  const Instant deadline = Now() + std::chrono::seconds(60);
  narrow.Notify({}, deadline);
  const ResultPtr refused = Call(narrow, {}, deadline);
  EXPECT_EQ(refused->error(), EBUSY);
  EXPECT_EQ(refused->advice(), v1::Result::RETRY);
}

}  // namespace

}  // namespace kestrelfs::rpc
