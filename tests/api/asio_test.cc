#include "kestrelfs/asio.h"

#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/cancellation_signal.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/detached.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/use_future.hpp>

#include "common/base/testing.h"
#include "tests/support/test_cluster.h"

namespace kestrelfs::testing {

namespace {

using AsioTest = ClusterTest;

boost::asio::awaitable<void> WriteAndReadBack(AsioClient& calls, std::string& seen) {
  const auto token = boost::asio::use_awaitable;
  std::vector<WriteItem> items = {{"/f", "0123456789"}};
  Must((co_await calls.WriteMany(items, token)).front());
  const std::vector<std::string> paths = {"/f"};
  const AsyncClient::Contents whole = co_await calls.ReadMany(paths, token);
  const AsyncClient::Infos infos = co_await calls.StatMany(paths, token);
  const std::vector<FileRange> ranges = {{"/f", 8, 5}, {"/gone", 0, 1}, {"/f", 1, 1}};
  const AsyncClient::Contents parts = co_await calls.ReadRanges(ranges, token);
  std::string packed(4, '-');
  co_await calls.ReadRangesInto(ranges, packed, token);
  seen = Cat(whole[0]->view(), " ", infos[0]->size, " ", parts[0]->view(), " ", packed);
}

TEST_F(AsioTest, ACoroutineAwaitsEachCall) {
  boost::asio::io_context context;
  AsioClient calls(context.get_executor(), *client_);
  std::string seen;
  boost::asio::co_spawn(context, WriteAndReadBack(calls, seen), boost::asio::detached);
  context.run();
  EXPECT_EQ(seen, "0123456789 10 89 891-");
  auto future = calls.ReadMany({"/gone"}, boost::asio::use_future);
  context.restart();
  context.run();
  EXPECT_EQ(ErrnoOf(future.get().front().status()), ENOENT);
}

TEST_F(AsioTest, CallsEndBySlotDeadlineAndDestructor) {
  for (uint32_t group = 0; group < TestCluster::kGroups; ++group) cluster_.StopMNode(group);
  boost::asio::io_context context;
  std::optional<AsioClient> calls(std::in_place, context.get_executor(), *client_);
  std::map<int, int> ends;
  auto note = [&](const auto& results) { ++ends[ErrnoOf(results.front().status())]; };
  boost::asio::cancellation_signal signal;
  calls->ReadMany({"/f"}, boost::asio::bind_cancellation_slot(signal.slot(), note));
  signal.emit(boost::asio::cancellation_type::terminal);
  std::string buffer(1, ' ');
  // More than there are threads, so that some time out while they wait for one.
  for (int i = 0; i < 20; ++i)
    calls->ReadRangesInto({{"/f", 0, 1}}, buffer, note, {Now() + std::chrono::milliseconds(100)});
  context.run();
  EXPECT_EQ(ends, (std::map<int, int>{{ECANCELED, 1}, {ETIMEDOUT, 20}}));
  for (int i = 0; i < 20; ++i) calls->StatMany({"/f"}, note);
  calls.reset();
  context.restart();
  context.run();
  EXPECT_EQ(ends[ECANCELED], 21);
  for (uint32_t group = 0; group < TestCluster::kGroups; ++group) cluster_.StartMNode(group);
}

}  // namespace

}  // namespace kestrelfs::testing
