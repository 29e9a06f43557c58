#include "tests/simulation/volume.h"

#include <sys/stat.h>

#include "common/base/checksum.h"
#include "common/base/strings.h"
#include "common/base/testing.h"
#include "coord/coordinator.h"
#include "server/mnode.h"

namespace kestrelfs::simulation {

namespace {

using namespace std::chrono_literals;

libfs::Request Encode(const Call& call, v1::Op& op) {
  using enum Call::Kind;
  op.mutable_credentials();
  op.set_path(call.path);
  if (call.kind == kStat) op.mutable_stat();
  if (call.kind == kUnlink) op.mutable_unlink();
  if (call.kind == kMkdir) op.mutable_mkdir()->mutable_mode()->set_permissions(0755);
  if (call.kind == kRmdir) op.mutable_rmdir();
  if (call.kind == kRename) op.mutable_rename()->set_new_path(call.to);
  if (call.kind == kSnapshot) {
    op.mutable_catalog()->mutable_take()->set_name(call.to);
    op.mutable_catalog()->mutable_take()->set_nonce(call.size);
  }
  if (call.kind == kWrite) {
    v1::Content& content = *op.mutable_write_file()->mutable_content();
    content.set_head(std::string(call.size, 'x'));
    content.set_head_crc(Crc32c(content.head()));
  }
  const bool spans_mnodes = call.kind == kRmdir || call.kind == kSnapshot;
  return {&op, spans_mnodes ? libfs::Request::Route::kCoordinator : libfs::Request::Route::kByName};
}

}  // namespace

Volume::Volume(World& world)
    : world_(world),
      transport_(*connector_,
                 {{"coordinator"}, kDefaultTimeout, World::Resources().authority.credentials()}) {
  const kv::Home home{.volume = 1, .may_create = true};
  std::vector<std::string> addresses;
  for (uint32_t group = 0; group < kGroups; ++group) {
    nodes_.emplace_back(
        world, addresses.emplace_back(Cat("mnode-", group)), [=, this](Process& process) {
          return testing::Must(server::MNode::Start(
              {.resources = &World::Resources(),
               .home = home,
               .group = group,
               .faults = HookFor(group),
               // Their lots are drawn for each real thread, and would outlast the schedule.
               .statistics = false,
               .machine = process.machine()}));
        });
  }
  nodes_.emplace_back(world, "coordinator", [=, this](Process& process) {
    return testing::Must(coord::Coordinator::Start({.resources = &World::Resources(),
                                                    .home = home,
                                                    .mnodes = addresses,
                                                    .stores = {"unused"},
                                                    .faults = HookFor(kGroups),
                                                    .balance_interval = {},
                                                    .machine = process.machine()}));
  });
}

Volume::~Volume() {
  steps_to_crash_ = 0;
  connector_->Stop();
}

FaultHook Volume::HookFor(size_t node) {
  return FaultHook([this, node](std::string_view point) {
    if (steps_to_crash_ == 0 || --steps_to_crash_ > 0) return;
    world_.simulator.Note(point);
    nodes_[node].Crash(world_.simulator.Between(0ms, 20ms));
  });
}

void Volume::Run(std::vector<Call> calls) {
  std::vector<v1::Op> ops(calls.size());
  std::vector<libfs::Request> requests;
  for (size_t i = 0; i < calls.size(); ++i) requests.push_back(Encode(calls[i], ops[i]));
  const uint64_t start = ++ticks_;
  transport_.Execute(requests);
  const uint64_t end = ++ticks_;
  for (size_t i = 0; i < calls.size(); ++i) {
    const v1::Result& result = *requests[i].result;
    Call& call = history_.emplace_back(std::move(calls[i]));
    call.start = start;
    call.end = end;
    call.error = result.error();
    if (call.kind == Call::Kind::kStat && S_ISREG(result.inode().mode()))
      call.size = result.inode().size();
    world_.simulator.Note(call.Describe());
    if (rpc::IsTransient(result)) world_.Fail(Cat("a call has run out of time: ", result.detail()));
  }
}

bool Volume::HasLocks() {
  std::vector<v1::Op> ops(kGroups);
  std::vector<libfs::Request> requests;
  for (uint32_t group = 0; group < kGroups; ++group) {
    ops[group].mutable_stats();
    requests.push_back({&ops[group], libfs::Request::Route::kGroup, group});
  }
  transport_.Execute(requests);
  return std::ranges::any_of(requests, [](const libfs::Request& request) {
    return request.result->error() != 0 || request.result->stats().locks() > 0;
  });
}

void Volume::ReadSnapshot(Call& call, const std::string& below) {
  std::vector<v1::Op> ops(kGroups);
  std::vector<libfs::Request> requests;
  for (uint32_t group = 0; group < kGroups; ++group) {
    ops[group].mutable_credentials();
    ops[group].set_path(Cat("/.snapshots/", call.to, below));
    ops[group].mutable_list()->set_with_inodes(true);
    requests.push_back({&ops[group], libfs::Request::Route::kGroup, group});
  }
  transport_.Execute(requests);
  for (const libfs::Request& request : requests) {
    if (request.result->error() != 0) world_.Fail(Cat("cannot list ", request.op->path()));
    for (const v1::Listing::Item& item : request.result->listing().items()) {
      call.kept[Cat(call.path, below, "/", item.name())] = item.inode().size();
      if (S_ISDIR(item.type())) ReadSnapshot(call, Cat(below, "/", item.name()));
    }
  }
}

void Volume::Check(std::span<const std::string> directories, std::span<const std::string> files) {
  std::vector<Call> looks;
  for (const auto& paths : {directories, files}) {
    for (const std::string& path : paths) looks.push_back({Call::Kind::kStat, path});
  }
  Run(std::move(looks));
  for (const std::string& path : files) {
    v1::Op op;
    op.mutable_credentials();
    op.set_path(path);
    op.mutable_open()->set_read(true);
    libfs::Request request{&op, libfs::Request::Route::kByName};
    transport_.Execute({&request, 1});
    if (request.result->error() == EIO) world_.Fail(Cat(path, " has lost its content"));
  }
  for (Call& call : history_) {
    if (call.kind == Call::Kind::kSnapshot && call.error == 0) ReadSnapshot(call, "");
  }
  if (!IsLinearizable(history_)) world_.Fail("the history is not linearizable");
  for (const Duration limit = world_.simulator.now() + 5s; HasLocks();
       world_.simulator.Sleep(250ms)) {
    if (world_.simulator.now() > limit) return world_.Fail("a lock is never released");
  }
}

}  // namespace kestrelfs::simulation
