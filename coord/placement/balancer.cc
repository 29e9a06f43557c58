#include "coord/placement/balancer.h"

#include <algorithm>
#include <numeric>

#include "common/base/strings.h"
#include "coord/placement/record_mover.h"

namespace kestrelfs::coord {

namespace {

// Below this, an uneven share costs nothing.
constexpr uint64_t kFewestInodes = 1000;

double EpsilonOf(const v1::ClusterMap& map) {
  return map.has_epsilon() ? map.epsilon() : kDefaultEpsilon;
}

bool Differs(const std::vector<uint64_t>& before, const std::vector<uint64_t>& now) {
  return !std::ranges::equal(before, now, [](uint64_t a, uint64_t b) {
    return std::max(a, b) - std::min(a, b) <= std::max(a, b) / 50;
  });
}

// Keeps the more frequent half, and the names that have exceptions.
void Thin(const v1::ClusterMap& map, std::map<std::string, uint64_t>& names) {
  std::vector<uint64_t> counts;
  counts.reserve(names.size());
  for (const auto& [name, count] : names) counts.push_back(count);
  const auto middle = counts.begin() + std::ssize(counts) / 2;
  std::ranges::nth_element(counts, middle);
  std::erase_if(names, [&](const auto& one) {
    return one.second <= *middle &&
           std::ranges::count(map.exceptions(), one.first, &v1::Exception::name) == 0;
  });
}

}  // namespace

Balancer::Balancer(const MapStore& maps, MNodeClient& mnodes, Scheduler& scheduler,
                   Migrator& migrator, Duration interval)
    : maps_(maps), mnodes_(mnodes), clock_(scheduler), migrator_(migrator) {
  if (interval > Duration::zero())
    thread_.emplace(scheduler, interval, [this](const StopSignal&) {
      if (!paused_) failures_.Note("cannot balance", Look().status());
    });
}

// Counting names takes a scan, so the cheap counts of inodes decide whether to.
absl::StatusOr<v1::BalancePlan> Balancer::Look() {
  const rpc::ViewPtr view = maps_.view();
  if (view == nullptr || view->map().has_migration() || clock_.Now() < next_census_)
    return v1::BalancePlan();
  v1::Op stats;
  stats.mutable_stats();
  std::vector<uint64_t> inodes;
  for (const rpc::ResultPtr& result :
       mnodes_.Send(mnodes_.ToEveryGroup(stats), clock_.Now() + kDefaultTimeout)) {
    if (result->error() != 0) return v1::BalancePlan();
    inodes.push_back(result->stats().inodes());
  }
  const bool uneven = std::accumulate(inodes.begin(), inodes.end(), uint64_t{0}) >= kFewestInodes &&
                      !IsBalanced(inodes, EpsilonOf(view->map()));
  const bool may_shrink = std::ranges::any_of(view->map().exceptions(), &v1::Exception::automatic);
  if (!(uneven || may_shrink) || !Differs(last_counted_, inodes)) return v1::BalancePlan();

  const Instant start = clock_.Now();
  absl::StatusOr<v1::BalancePlan> plan = Rebalance({}, start + kMaxTimeout);
  next_census_ = clock_.Now() + 20 * (clock_.Now() - start);
  if (plan.ok()) last_counted_ = inodes;
  if (ErrorNumber(plan.status()) == EBUSY) return v1::BalancePlan();
  return plan;
}

absl::StatusOr<std::vector<Census>> Balancer::TakeCensus(Instant deadline) {
  const rpc::ViewPtr view = maps_.view();
  std::vector<Addressed> scans = mnodes_.ToEveryGroup(ScanOpFor(v1::ScanOp::NAMES));
  std::vector<Census> groups(scans.size());
  while (!scans.empty()) {
    const std::vector<rpc::ResultPtr> results = mnodes_.Send(scans, deadline);
    for (size_t i = 0; i < scans.size(); ++i) {
      const absl::Status status = rpc::StatusOf(*results[i]);
      KFS_RETURN_IF_ERROR(rpc::IsTransient(*results[i]) ? Error(EBUSY, FromAbsl(status.message()))
                                                        : status);
      const v1::Records& page = results[i]->records();
      Census& census = groups[scans[i].group];
      census.inodes += page.visited();
      for (const v1::Records::NameCount& counted : page.names())
        census.names[counted.name()] += counted.count();
      if (census.names.size() > kMaxCountedNames) Thin(view->map(), census.names);
      scans[i].op.mutable_scan()->set_cursor(page.cursor());
    }
    std::erase_if(scans, [](const Addressed& scan) { return scan.op.scan().cursor().empty(); });
  }
  return groups;
}

absl::StatusOr<v1::BalancePlan> Balancer::Rebalance(const v1::RebalanceOp& op, Instant deadline) {
  if (op.has_epsilon() && !(op.epsilon() > 0 && op.epsilon() <= 1))
    return Error(EINVAL, "epsilon must be above 0 and at most 1");
  KFS_RETURN_IF_ERROR(migrator_.AwaitEnd(deadline));
  const rpc::ViewPtr view = maps_.view();
  KFS_ASSIGN_OR_RETURN(const std::vector<Census> groups, TakeCensus(deadline));
  if (groups.size() != view->groups() || view->map().has_migration()) return BeingMoved();
  v1::BalancePlan plan =
      PlanBalance(view->map(), groups, op.has_epsilon() ? op.epsilon() : EpsilonOf(view->map()));
  if (op.dry_run() || (plan.changes().empty() && !op.has_epsilon())) return plan;

  auto change = [&](v1::ClusterMap& map, v1::Migration& migration) {
    if (map.placement_version() != view->map().placement_version()) return BeingMoved();
    if (op.has_epsilon()) map.set_epsilon(op.epsilon());
    for (const v1::BalancePlan::Change& one : plan.changes())
      SetException(one.exception(), *migration.mutable_exceptions());
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(migrator_.Start(change, deadline));
  if (!plan.changes().empty())
    Log(Cat("the balancer changes ", plan.changes_size(), " exceptions"));
  return plan;
}

}  // namespace kestrelfs::coord
