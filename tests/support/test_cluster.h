#ifndef KESTRELFS_TESTS_SUPPORT_TEST_CLUSTER_H_
#define KESTRELFS_TESTS_SUPPORT_TEST_CLUSTER_H_

#include <condition_variable>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/base/testing.h"
#include "common/rpc/event_loop.h"
#include "common/rpc/round.h"
#include "common/rpc/test_resources.h"
#include "coord/coordinator.h"
#include "kestrelfs/admin.h"
#include "kestrelfs/client.h"
#include "server/mnode.h"
#include "store/data_node.h"

namespace kestrelfs::testing {

// Stops the first thread that reaches a chosen fault point, until told to go on.
class Breakpoint {
 public:
  void Set(std::string point) {
    const std::lock_guard lock(mutex_);
    point_ = std::move(point);
  }

  void AwaitHit() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [this] { return holding_; });
  }

  void Resume() {
    const std::lock_guard lock(mutex_);
    holding_ = false;
    changed_.notify_all();
  }

  FaultHook hook() {
    return FaultHook([this](std::string_view point) {
      std::unique_lock lock(mutex_);
      if (point != point_) return;
      point_.clear();
      holding_ = true;
      changed_.notify_all();
      changed_.wait(lock, [this] { return !holding_; });
    });
  }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  std::string point_;
  bool holding_ = false;
};

// Newer releases of gRPC close a server's port a moment after it has stopped.
template <typename Start>
auto OncePortIsFree(Start start) {
  for (const Instant limit = Now() + std::chrono::seconds(60);; std::this_thread::yield()) {
    auto server = start();
    if (ErrorNumber(server.status()) != EADDRINUSE || Now() > limit) return Must(std::move(server));
  }
}

// Roles that stop and start one at a time, at the same addresses. It has two data nodes.
class TestCluster {
 public:
  static constexpr uint32_t kGroups = 4;

  TestCluster() : mnodes_(kGroups) {
    options_ = {.resources = &resources,
                .home = Home("coord"),
                .listen = kAnyPort,
                .faults = breakpoint.hook()};
    for (uint32_t id = 0; id < 2; ++id) {
      stores_.push_back(
          Must(store::DataNode::Start({&resources, Home(Cat("store-", id)), id, kAnyPort})));
      options_.stores.push_back(stores_.back()->address());
    }
    options_.mnodes.assign(kGroups, kAnyPort.ToString());
    for (uint32_t group = 0; group < kGroups; ++group) StartMNode(group);
    StartCoordinator();
  }

  void StartMNode(uint32_t group) {
    mnodes_[group] = OncePortIsFree([&] {
      return server::MNode::Start({.resources = &resources,
                                   .home = Home(Cat("mnode-", group)),
                                   .group = group,
                                   .listen = Must(Address::Parse(options_.mnodes[group])),
                                   .faults = breakpoint.hook()});
    });
    options_.mnodes[group] = mnodes_[group]->address();
  }

  void StopMNode(uint32_t group) { mnodes_[group].reset(); }

  void StartCoordinator() {
    coordinator_ = OncePortIsFree([&] { return coord::Coordinator::Start(options_); });
    options_.listen = Must(Address::Parse(coordinator_->address()));
    Require(coordinator_->AwaitRecovery(std::chrono::seconds(60)),
            "the coordinator did not recover");
  }

  void StopCoordinator() { coordinator_.reset(); }

  std::unique_ptr<Client> Connect(ClientOptions options = {}) const {
    if (options.token.empty()) options.token = security::KeyText(resources.authority.key());
    return Must(Client::Connect(options_.listen.ToString(), options));
  }

  // As the first release's clients rename a file.
  absl::Status RenameOnCoordinator(const std::string& from, const std::string& to) const {
    v1::Op op;
    op.mutable_credentials();
    op.set_path(from);
    op.mutable_rename()->set_new_path(to);
    rpc::EventLoop loop;
    rpc::Channel channel(loop, {options_.listen.ToString(), rpc::kCoordinatorMethod,
                                resources.authority.credentials()});
    for (const Instant limit = Now() + std::chrono::seconds(60);;) {
      const rpc::ResultPtr result = rpc::Call(channel, op, limit);
      if (result->advice() != v1::Result::RETRY || Now() > limit) return rpc::StatusOf(*result);
    }
  }

  rpc::TestResources resources;
  Breakpoint breakpoint;

 private:
  inline static const Address kAnyPort{"127.0.0.1", 0};

  kv::Home Home(std::string_view name) const {
    return {folder_ / name, /*volume=*/1, /*may_create=*/true};
  }

  TemporaryFolder folder_;
  coord::Coordinator::Options options_;
  std::vector<std::unique_ptr<store::DataNode>> stores_;
  std::vector<std::unique_ptr<server::MNode>> mnodes_;
  std::unique_ptr<coord::Coordinator> coordinator_;
};

class ClusterTest : public ::testing::Test {
 protected:
  void TearDown() override { EXPECT_TRUE(Must(admin_.Fsck()).problems.empty()); }

  TestCluster cluster_;
  const std::unique_ptr<Client> client_ = cluster_.Connect();
  const Admin admin_{*client_};
};

}  // namespace kestrelfs::testing

#endif  // KESTRELFS_TESTS_SUPPORT_TEST_CLUSTER_H_
