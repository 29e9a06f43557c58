#include <algorithm>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/round.h"
#include "kestrelfs/admin.h"
#include "libfs/namespace/context.h"

namespace kestrelfs {

namespace {

constexpr std::chrono::seconds kProbePatience{3};

// The server has read its clock at some moment between the two times here.
Duration LeadOf(int64_t there_ns, int64_t asked_ns, int64_t answered_ns) {
  return Duration(there_ns - std::clamp(there_ns, asked_ns, std::max(asked_ns, answered_ns)));
}

}  // namespace

absl::StatusOr<std::vector<ServerProbe>> Admin::ProbeServers() const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, transport.View());
  std::vector<ServerProbe> probes;
  v1::Op stats;
  stats.mutable_stats();
  rpc::Round round;
  auto add = [&](std::string name, rpc::Channel& channel) {
    probes.push_back({std::move(name), channel.address()});
    round.Add(channel, stats);
  };
  add("the coordinator", transport.maps().Coordinator(*view));
  for (uint32_t group = 0; group < view->groups(); ++group)
    add(Cat("mnode group ", group), view->mnode(group));

  int64_t asked_ns = WallNanos();
  const std::vector<rpc::ResultPtr> results =
      round.Run(Now() + std::min<Duration>(transport.timeout(), kProbePatience));
  for (size_t i = 0; i < results.size(); ++i) {
    probes[i].health = rpc::StatusOf(*results[i]);
    if (!probes[i].health.ok()) continue;
    const v1::Stats& answer = results[i]->stats();
    probes[i].release = answer.release();
    if (answer.time_ns() != 0)
      probes[i].clock_lead = LeadOf(answer.time_ns(), asked_ns, WallNanos());
  }

  asked_ns = WallNanos() - std::nano::den;  // A data node tells only whole seconds.
  const std::vector<absl::StatusOr<rpc::StoreUsage>> usages = transport.UsageOfStores(view->map());
  for (size_t i = 0; i < usages.size(); ++i) {
    const v1::ClusterMap::Store& store = view->map().stores(static_cast<int>(i));
    if (store.state() == v1::ClusterMap::Store::LOST) continue;
    ServerProbe& probe = probes.emplace_back(
        ServerProbe{Cat("data node ", store.id()), store.address(), usages[i].status()});
    if (usages[i].ok())
      probe.clock_lead =
          LeadOf(static_cast<int64_t>(usages[i]->time * std::nano::den), asked_ns, WallNanos());
  }
  return probes;
}

}  // namespace kestrelfs
