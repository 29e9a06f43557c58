// Moving a name's files to the MNodes that a new exception table gives them. Invariants:
//  - Nothing moves until every MNode has stored a map that lists the name as moving. Under such a
//    map, operations on that name and all listings wait.
//  - A record is durable on its new owner before its old owner drops it, and each step may be
//    repeated. The stored map alone therefore tells a restarted coordinator what is left to do.
#include <algorithm>
#include <map>

#include "common/log.h"
#include "common/strings.h"
#include "coord/ops/ops.h"

namespace kestrelfs::coord::ops {

namespace {

absl::Status MovePage(State& state, uint32_t source, const v1::Records& page) {
  // Stopping at a damaged record would keep every listing waiting for good.
  for (const v1::Records::Damage& damage : page.damaged()) {
    Log(Cat("a record of ", Quote(damage.key().name()), " stays on mnode ", source, ": ",
            damage.detail()));
  }
  if (page.entries().empty() && page.departures().empty()) return absl::OkStatus();
  const rpc::ViewPtr view = state.cluster.view();
  std::map<uint32_t, v1::Records> by_owner;
  for (const v1::Entry& entry : page.entries()) {
    *by_owner[view->Owner(rpc::ViewOf(entry.key()))].add_entries() = entry;
  }
  for (const v1::Departure& departure : page.departures()) {
    *by_owner[view->Owner(rpc::ViewOf(departure.key()))].add_departures() = departure;
  }
  auto step = [&](uint32_t group) {
    Addressed addressed{group, {}};
    addressed.op.mutable_move()->set_map_version(view->map().version());
    return addressed;
  };
  std::vector<Addressed> adoptions;
  for (const auto& [owner, records] : by_owner) {
    *adoptions.emplace_back(step(owner)).op.mutable_move()->mutable_adopt() = records;
  }
  KFS_RETURN_IF_ERROR(state.Insist(std::move(adoptions)));
  state.faults.Reach("coord.move_adopted");
  Addressed drop = step(source);
  *drop.op.mutable_move()->mutable_drop() = page;
  return state.Insist({drop});
}

absl::Status MoveTable(State& state, uint32_t group, v1::ScanOp::Table table,
                       const std::string& name) {
  Addressed scan{group, {}};
  scan.op.mutable_credentials();  // Root's.
  scan.op.mutable_scan()->set_table(table);
  scan.op.mutable_scan()->set_misplaced_name(name);
  do {
    rpc::ResultPtr result;
    KFS_RETURN_IF_ERROR(state.Insist({scan}, [&](const rpc::ResultPtr& page) { result = page; }));
    KFS_RETURN_IF_ERROR(MovePage(state, group, result->records()));
    scan.op.mutable_scan()->set_cursor(result->records().cursor());
  } while (!scan.op.scan().cursor().empty());
  return absl::OkStatus();
}

absl::Status CheckException(const v1::Exception& exception, const v1::ClusterMap& map) {
  KFS_RETURN_IF_ERROR(CheckName(exception.name()));
  if (!v1::Exception::Kind_IsValid(exception.kind()))
    return Error(EINVAL, "an unknown kind of exception");
  if (exception.group() >= static_cast<uint32_t>(map.groups_size())) {
    return Error(EINVAL, Cat("there is no MNode group ", exception.group(), "; the last is ",
                             map.groups_size() - 1));
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status FinishMove(State& state) {
  v1::ClusterMap map = state.cluster.view()->map();
  if (map.moving_names().empty()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(state.Insist(state.ToEveryGroup(state.PushMapOp())));
  state.faults.Reach("coord.move_announced");
  for (const std::string& name : map.moving_names()) {
    for (int group = 0; group < map.groups_size(); ++group) {
      KFS_RETURN_IF_ERROR(MoveTable(state, group, v1::ScanOp::ENTRIES, name));
      KFS_RETURN_IF_ERROR(MoveTable(state, group, v1::ScanOp::DEPARTURES, name));
    }
  }
  state.faults.Reach("coord.move_done");
  map.clear_moving_names();
  // Listings wait until this succeeds, so a full disk must not make it give up.
  for (Backoff backoff; !state.Publish(map).ok();) {
    if (!state.stop.Sleep(backoff.Next())) return Error(ESHUTDOWN, "the coordinator is stopping");
  }
  return state.Insist(state.ToEveryGroup(state.PushMapOp()));
}

absl::Status SetException(State& state, const v1::Op& op, Instant deadline) {
  const v1::Exception& exception = op.set_exception().exception();
  KFS_RETURN_IF_ERROR(CheckAdministrator(rpc::CallerOf(op)));
  LockTable::Ticket ticket(state.locks, WholeNamespace());
  if (!ticket.Await(deadline)) return Error(ETIMEDOUT, "still waiting for other changes");
  // A transaction in doubt has left locks on the keys' present owners.
  if (state.journal->Fence().active_size() > 0)
    return Error(EIO, "the coordinator needs a restart");

  v1::ClusterMap map = state.cluster.view()->map();
  KFS_RETURN_IF_ERROR(CheckException(exception, map));
  auto& table = *map.mutable_exceptions();
  table.erase(
      std::remove_if(table.begin(), table.end(),
                     [&](const v1::Exception& old) { return old.name() == exception.name(); }),
      table.end());
  if (exception.kind() != v1::Exception::KIND_UNSPECIFIED) *table.Add() = exception;
  if (static_cast<size_t>(table.size()) > kMaxExceptions) {
    return Error(ENOSPC, Cat("the exception table holds ", kMaxExceptions, " names at most"));
  }
  map.add_moving_names(exception.name());
  map.set_placement_version(map.placement_version() + 1);
  KFS_RETURN_IF_ERROR(state.Publish(map));
  return FinishMove(state);
}

}  // namespace kestrelfs::coord::ops
