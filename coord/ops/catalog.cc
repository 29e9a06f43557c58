#include "coord/ops/catalog.h"

#include <algorithm>
#include <array>
#include <ctime>

#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/strings.h"
#include "common/rules/catalog.h"

namespace kestrelfs::coord::ops {

namespace {

const v1::Schedule* FindSchedule(const v1::Catalog& catalog, uint64_t id) {
  const auto found = std::ranges::find(catalog.schedules(), id, &v1::Schedule::id);
  return found == catalog.schedules().end() ? nullptr : &*found;
}

// The places in the catalog that are taken or set aside, for one user or for all.
size_t CountPlaces(const v1::Catalog& catalog, std::optional<uint32_t> uid) {
  size_t count = 0;
  for (const v1::Snapshot& snapshot : catalog.snapshots()) {
    if (uid.value_or(snapshot.uid()) == snapshot.uid() &&
        FindSchedule(catalog, snapshot.schedule()) == nullptr)
      ++count;
  }
  for (const v1::Schedule& schedule : catalog.schedules())
    count += uid.value_or(schedule.uid()) == schedule.uid() ? schedule.keep() + size_t{1} : 0;
  return count;
}

absl::Status CheckPlaces(const v1::Catalog& catalog, uint32_t uid, size_t more) {
  constexpr std::string_view kAdvice = " snapshots at most, with those of schedules; delete some";
  if (CountPlaces(catalog, std::nullopt) + more > kMaxNamedSnapshots)
    return Error(ENOSPC, Cat("a volume has ", kMaxNamedSnapshots, kAdvice));
  if (uid != 0 && CountPlaces(catalog, uid) + more > kMaxSnapshotsOfUser)
    return Error(ENOSPC, Cat("a user has ", kMaxSnapshotsOfUser, kAdvice));
  return absl::OkStatus();
}

// Such as "auto-data-20260131T120000Z".
std::string ScheduledName(const v1::Schedule& schedule, int64_t now_ns) {
  const std::string_view name = LastName(schedule.path());
  const time_t seconds = std::chrono::duration_cast<std::chrono::seconds>(Duration(now_ns)).count();
  tm parts{};
  std::array<char, 32> time{};
  strftime(time.data(), time.size(), "-%Y%m%dT%H%M%SZ", gmtime_r(&seconds, &parts));
  return Cat("auto-", name.empty() ? "root" : name.size() > 200 ? "tree" : name, time.data());
}

// A clock that was set back must not hold it up.
bool IsDue(const v1::Catalog& catalog, const v1::Schedule& schedule, int64_t now_ns) {
  const auto& all = catalog.snapshots();
  const auto newest = std::find_if(all.rbegin(), all.rend(), [&](const v1::Snapshot& snapshot) {
    return snapshot.schedule() == schedule.id();
  });
  return newest == all.rend() || Duration(std::abs(now_ns - newest->time_ns())) >=
                                     std::chrono::seconds(schedule.every_seconds());
}

std::string WithoutSpareSlashes(std::string_view path) {
  return LastName(path).empty() ? "/"
                                : JoinPath(WithoutSpareSlashes(ParentPath(path)), LastName(path));
}

}  // namespace

absl::Status Catalog::Run(const v1::Op& op, Instant deadline, v1::Result& result) {
  if (!op.has_credentials()) return Error(EINVAL, "the operation needs credentials");
  const Caller caller = rules::CallerOf(op);
  v1::Catalog& shown = *result.mutable_catalog();
  if (op.catalog().action_case() == v1::CatalogOp::ACTION_NOT_SET) {
    List(caller, shown);
    return absl::OkStatus();
  }
  KFS_RETURN_IF_ERROR(rules::CheckMayShare(maps_.view()->map()));
  if (op.catalog().has_plan()) return Plan(op, deadline);
  KFS_RETURN_IF_ERROR(op.catalog().has_take() ? Take(op, deadline, *shown.add_snapshots())
                                              : Drop(caller, op.catalog().drop()));
  return mnodes_.Broadcast(maps_.PushMapOp(), deadline).status();
}

void Catalog::List(const Caller& caller, v1::Catalog& shown) const {
  const rpc::ViewPtr view = maps_.view();
  for (const v1::Snapshot& snapshot : view->catalog().snapshots()) {
    if (snapshot.pending() ||
        !(caller.Owns(snapshot.uid()) || rules::PassesGates(caller, snapshot)))
      continue;
    v1::Snapshot& listed = *shown.add_snapshots() = snapshot;
    listed.clear_gates();
    listed.clear_top();
    listed.clear_nonce();
  }
  const MutexLock lock(mutex_);
  for (const v1::Schedule& schedule : view->catalog().schedules()) {
    if (!caller.Owns(schedule.uid())) continue;
    v1::Schedule& listed = *shown.add_schedules() = schedule;
    if (const auto failure = failures_.find(schedule.id()); failure != failures_.end())
      listed.set_failure(failure->second.cause);
  }
}

absl::Status Catalog::Take(const v1::Op& op, Instant deadline, v1::Snapshot& snapshot) {
  const v1::CatalogOp::Take& take = op.catalog().take();
  if (const absl::Status status = CheckName(take.name()); !status.ok())
    return Error(
        ErrorNumber(status),
        Cat(Quote(take.name()), " cannot name a snapshot, since it could not name a file"));
  if (take.nonce() == 0) return Error(EINVAL, "a snapshot needs a nonce");
  const Caller caller = rules::CallerOf(op);
  snapshot.set_name(take.name());
  snapshot.set_nonce(take.nonce());
  auto admit = [&](const v1::Catalog& catalog) { return CheckPlaces(catalog, caller.uid, 1); };
  return taker_.Take(op.path(), caller, admit, deadline, snapshot);
}

absl::Status Catalog::Drop(const Caller& caller, uint64_t number) {
  return maps_.Update([&](v1::ClusterMap& map) {
    const auto& all = map.catalog().snapshots();
    const auto found = std::ranges::find(all, number, &v1::Snapshot::number);
    if (found == all.end() || found->pending()) return absl::OkStatus();
    if (!caller.Owns(found->uid()))
      return Error(EPERM, "only root and the user who took a snapshot may delete it");
    map.mutable_catalog()->mutable_snapshots()->erase(found);
    return absl::OkStatus();
  });
}

absl::Status Catalog::Plan(const v1::Op& op, Instant deadline) {
  const v1::CatalogOp::Plan& plan = op.catalog().plan();
  const Caller caller = rules::CallerOf(op);
  const bool ends = plan.every_seconds() == 0;
  if (!ends &&
      (plan.keep() == 0 ||
       std::cmp_greater(plan.every_seconds(), std::chrono::seconds(kMaxSchedulePeriod).count())))
    return Error(EINVAL, "a schedule keeps at least one snapshot, and takes at least one a year");
  KFS_RETURN_IF_ERROR(CheckPath(op.path()));
  v1::Snapshot found;
  const absl::Status described = taker_.Describe(op.path(), caller, deadline, found);
  // A schedule outlasts its directory.
  if (!ends || ErrorNumber(described) == EBUSY) KFS_RETURN_IF_ERROR(described);
  const std::string path = described.ok() ? found.path() : WithoutSpareSlashes(op.path());
  return maps_.Update([&](v1::ClusterMap& map) {
    v1::Catalog& catalog = *map.mutable_catalog();
    auto& all = *catalog.mutable_schedules();
    const auto old = std::ranges::find(all, path, &v1::Schedule::path);
    if (old != all.end() && !caller.Owns(old->uid()))
      return Error(EPERM, "only root and the user who set a schedule may change it");
    if (ends && old != all.end()) all.erase(old);
    if (ends) return absl::OkStatus();
    if (old == all.end()) catalog.set_last_schedule(catalog.last_schedule() + 1);
    v1::Schedule& schedule = old == all.end() ? *all.Add() : *old;
    if (schedule.id() == 0) schedule.set_id(catalog.last_schedule());
    schedule.set_path(path);
    schedule.set_every_seconds(plan.every_seconds());
    schedule.set_keep(plan.keep());
    schedule.set_uid(caller.uid);
    schedule.set_gid(caller.gid);
    schedule.mutable_groups()->Assign(caller.groups.begin(), caller.groups.end());
    if (catalog.ByteSizeLong() > kMaxCatalogBytes) return Error(ENOSPC, "the catalog is full");
    return CheckPlaces(catalog, caller.uid, 0);
  });
}

absl::Status Catalog::TakeScheduled(const v1::Schedule& schedule) {
  const Caller caller{schedule.uid(),
                      schedule.gid(),
                      {schedule.groups().data(), static_cast<size_t>(schedule.groups_size())}};
  v1::Snapshot snapshot;
  snapshot.set_name(ScheduledName(schedule, scheduler_.WallNanos()));
  snapshot.set_nonce(scheduler_.RandomId());
  snapshot.set_schedule(schedule.id());
  auto admit = [&](const v1::Catalog& catalog) {
    return FindSchedule(catalog, schedule.id()) != nullptr ? absl::OkStatus()
                                                           : Error(EBUSY, "the schedule has ended");
  };
  return taker_.Take(schedule.path(), caller, admit, scheduler_.Now() + std::chrono::seconds(5),
                     snapshot);
}

absl::Status Catalog::Prune(uint64_t schedule) {
  return maps_.Update([&](v1::ClusterMap& map) {
    const v1::Schedule* const present = FindSchedule(map.catalog(), schedule);
    if (present == nullptr) return absl::OkStatus();
    auto& all = *map.mutable_catalog()->mutable_snapshots();
    auto is_own = [&](const v1::Snapshot& one) {
      return one.schedule() == schedule && !one.pending();
    };
    for (auto own = std::ranges::count_if(all, is_own); own > present->keep(); --own)
      all.erase(std::ranges::find_if(all, is_own));
    return absl::OkStatus();
  });
}

void Catalog::RunSchedules() {
  taker_.Tidy().IgnoreError();  // The next round tries again.
  const rpc::ViewPtr view = maps_.view();
  const v1::Catalog& catalog = view->catalog();
  MutexLock lock(mutex_);
  std::erase_if(failures_,
                [&](const auto& one) { return FindSchedule(catalog, one.first) == nullptr; });
  const std::map<uint64_t, Failure> earlier = failures_;
  lock.Unlock();
  for (const v1::Schedule& schedule : catalog.schedules()) {
    if (std::ranges::count(catalog.snapshots(), schedule.id(), &v1::Snapshot::schedule) >
        schedule.keep())
      Prune(schedule.id()).IgnoreError();
    const auto failed = earlier.find(schedule.id());
    if (!IsDue(catalog, schedule, scheduler_.WallNanos()) ||
        (failed != earlier.end() && scheduler_.Now() < failed->second.next_try))
      continue;
    absl::Status status = TakeScheduled(schedule);
    if (status.ok()) status = Prune(schedule.id());
    const std::string cause = std::string(status.message());
    if (!status.ok() && (failed == earlier.end() || failed->second.cause != cause))
      Log(Cat("cannot take the scheduled snapshot of ", Quote(schedule.path()), ": ", cause));
    const MutexLock noting(mutex_);
    failures_[schedule.id()] = {cause, scheduler_.Now() + std::chrono::seconds(1)};
    if (status.ok()) failures_.erase(schedule.id());
  }
}

size_t Catalog::CountFailing() const {
  const MutexLock lock(mutex_);
  return failures_.size();
}

}  // namespace kestrelfs::coord::ops
