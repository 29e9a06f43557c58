#include "tests/simulation/replica_group.h"

#include "common/base/strings.h"
#include "common/base/testing.h"
#include "common/kv/record.h"
#include "common/replication/member.h"
#include "common/rpc/round.h"
#include "common/threads/merge_queue.h"

namespace kestrelfs::simulation {

namespace {

using namespace std::chrono_literals;

constexpr std::string_view kCounterKey = "counter";

// Runs `step` as so many transactions, each while the followers sync the last.
class Repeats final : public kv::Database::Series {
 public:
  Repeats(kv::Database::Body step, uint64_t count) : step_(step), left_(count) {}

  absl::Status Run(kv::Transaction& txn) override {
    --left_;
    return step_(txn);
  }
  bool HasNext() override { return left_ > 0; }
  void Conclude(const absl::Status& outcome) override { status.Update(outcome); }

  absl::Status status;

 private:
  const kv::Database::Body step_;
  uint64_t left_;
};

// A stat reads the counter and a mkdir raises it. Both give it as the inode's id.
class CounterRole final : public replication::Role, private rpc::Service {
 public:
  CounterRole(kv::Database& database, Scheduler& scheduler)
      : database_(database),
        raises_(scheduler, SIZE_MAX, 1, [this](auto& batch) { Answer(*batch.front()); }) {}

  rpc::Service& service() override { return *this; }

 private:
  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override {
    incoming->ops.front()->has_stat() ? Answer(*incoming) : void(raises_.Push(incoming));
  }
  uint64_t MapVersion() const override { return 0; }

  void Answer(const rpc::Incoming& incoming) {
    const v1::Op& op = *incoming.ops.front();
    v1::Counter counter;
    auto step = [&](kv::Transaction& txn) {
      KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kv::kMeta, kCounterKey, counter).status());
      if (op.has_stat()) return absl::OkStatus();
      counter.set_value(counter.value() + 1);
      kv::PutRecord(txn, kv::kMeta, kCounterKey, counter);
      return absl::OkStatus();
    };
    Repeats raises(step, op.has_stat() ? 0 : 1 + raised_++ % 3);
    if (!op.has_stat()) database_.Write(raises);
    const absl::Status status = op.has_stat() ? database_.Read(step) : raises.status;
    v1::Result result = status.ok() ? v1::Result() : replication::FailureOf(status);
    result.mutable_inode()->set_id(counter.value());
    incoming.Answer(op, result);
    incoming.stream->Flush();
  }

  kv::Database& database_;
  uint64_t raised_ = 0;
  MergeQueue<std::shared_ptr<const rpc::Incoming>> raises_;
};

}  // namespace

ReplicaGroup::ReplicaGroup(World& world, Bugs bugs) : world_(world) {
  v1::Settings settings;
  settings.set_format(replication::Registry::kFormat);
  settings.set_volume(1);
  settings.set_replicas(kReplicas);
  settings.set_lease_ms(kLease.count());
  world.etcd.values["settings"] = {settings.SerializeAsString(), ++world.etcd.revision};
  world.etcd.ignores_revisions = bugs.etcd_ignores_revisions;
  for (size_t i = 0; i < kReplicas; ++i) {
    Node& node = nodes_.emplace_back(world, Cat("replica-", i),
                                     [this](Process& process) { return StartMember(process); });
    node.image().drops_syncs = bugs.disks_drop_syncs;
    channels_.emplace_back(*connector_, rpc::Target{node.name()});
  }
}

std::shared_ptr<void> ReplicaGroup::StartMember(Process& process) {
  struct Running {
    replication::Registry registry;
    std::unique_ptr<replication::Member> member;
  };
  Simulator& simulator = world_.simulator;
  const std::shared_ptr<Running> running(
      new Running{{std::make_unique<SimulatedEtcd>(process.host, world_.links, world_.etcd), ""}});
  running->member = testing::Must(replication::Member::Start({
      .resources = &World::Resources(),
      .registry = &running->registry,
      .group = 0,
      // With a short history, a replica that comes back needs a snapshot.
      .history_bytes = simulator.OneIn(2) ? 100 : kDefaultHistoryBytes,
      .start_role =
          [&process](kv::Database& database) {
            return std::make_unique<CounterRole>(database, process.host);
          },
      .find_key = [](uint64_t) { return absl::OkStatus(); },
      .machine = process.machine(),
  }));
  return running;
}

v1::Membership ReplicaGroup::membership() {
  v1::Membership membership;
  membership.ParseFromString(world_.etcd.values["groups/0"].bytes);
  return membership;
}

size_t ReplicaGroup::primary() {
  const v1::Membership group = membership();
  const v1::Membership::Member* const member = replication::FindMember(group, group.primary());
  return member == nullptr
             ? 0
             : std::ranges::find(nodes_, member->address(), &Node::name) - nodes_.begin();
}

bool ReplicaGroup::Raise(size_t replica) {
  v1::Op op;
  op.mutable_mkdir();
  return Call(replica, op);
}

bool ReplicaGroup::Read(size_t replica) {
  v1::Op op;
  op.mutable_stat();
  return Call(replica, op);
}

bool ReplicaGroup::Call(size_t replica, const v1::Op& op) {
  const uint64_t before = highest_;
  const rpc::ResultPtr result = rpc::Call(channels_[replica], op, client_.host.Now() + kLease / 2);
  if (result->error() != 0) return false;
  const uint64_t value = result->inode().id();
  const std::string answer =
      Cat(nodes_[replica].name(), op.has_stat() ? " reads " : " raises it to ", value);
  world_.simulator.Note(answer);
  if (op.has_stat() ? value < before : value <= before || !raised_to_.insert(value).second)
    world_.Fail(Cat("a stale answer: ", answer, ", after ", before));
  if (value > std::exchange(highest_, std::max(highest_, value))) CheckDisks();
  return true;
}

void ReplicaGroup::CheckDisks() {
  const v1::Membership group = membership();
  for (const v1::Membership::Member& member : group.members()) {
    v1::Counter stored;
    std::ranges::find(nodes_, member.address(), &Node::name)->image().Read(kCounterKey, stored);
    if (member.in_sync() && stored.value() < highest_)
      world_.Fail(Cat(member.address(), " is in sync, but lacks ", highest_));
  }
}

void ReplicaGroup::Await(const std::function<bool()>& condition, std::string_view what) {
  for (const Duration limit = world_.simulator.now() + 30 * kLease; !condition();
       world_.simulator.Sleep(kLease / 4)) {
    if (!world_.violation.empty()) return;
    if (world_.simulator.now() > limit) return world_.Fail(Cat("the group never ", what));
  }
  CheckDisks();
}

void ReplicaGroup::AwaitService() {
  Await([this] { return Raise(primary()); }, "serves");
}

void ReplicaGroup::AwaitAllInSync() {
  auto all_in_sync = [this] {
    const v1::Membership group = membership();
    return std::ranges::count_if(group.members(), &v1::Membership::Member::in_sync) == kReplicas;
  };
  Await(all_in_sync, "has all its replicas in sync");
}

void ReplicaGroup::Isolate(size_t replica, bool from_etcd, Duration length) {
  const std::string& name = nodes_[replica].name();
  world_.simulator.Note(
      Cat(name, " is cut off from the others", from_etcd ? " and from etcd" : ""));
  auto cut = [&](const std::string& other) {
    world_.links.Cut(name, other, length);
    world_.links.Cut(other, name, length);
  };
  for (const Node& other : nodes_) cut(other.name());
  if (from_etcd) cut(kEtcdHost);
}

}  // namespace kestrelfs::simulation
