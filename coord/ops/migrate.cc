#include "coord/ops/migrate.h"

#include <set>

#include "common/base/strings.h"
#include "coord/placement/balance_plan.h"

namespace kestrelfs::coord::ops {

namespace {

using Pins = google::protobuf::RepeatedPtrField<v1::Pin>;

absl::Status CheckTargetGroup(uint32_t group, const v1::Migration& migration) {
  if (group < migration.groups()) return absl::OkStatus();
  return Error(EINVAL,
               Cat("there is no MNode group ", group, "; the last is ", migration.groups() - 1));
}

absl::Status SetByHand(std::string_view what) {
  return Error(EPERM, Cat(Quote(what), " was placed by hand, so no policy may move it"));
}

absl::Status EnterException(v1::Exception exception, bool by_policy, v1::Migration& migration) {
  KFS_RETURN_IF_ERROR(CheckName(exception.name()));
  if (!v1::Exception::Kind_IsValid(exception.kind()))
    return Error(EINVAL, "an unknown kind of exception");
  KFS_RETURN_IF_ERROR(CheckTargetGroup(exception.group(), migration));
  const auto old =
      std::ranges::find(migration.exceptions(), exception.name(), &v1::Exception::name);
  if (by_policy && old != migration.exceptions().end() && !old->automatic() && !old->by_policy())
    return SetByHand(exception.name());
  exception.clear_automatic();
  exception.set_by_policy(by_policy);
  SetException(exception, *migration.mutable_exceptions());
  return absl::OkStatus();
}

absl::Status EnterPin(v1::Pin pin, bool by_policy, Scheduler& scheduler, v1::Migration& migration) {
  KFS_RETURN_IF_ERROR(CheckTargetGroup(pin.group(), migration));
  KFS_RETURN_IF_ERROR(CheckPath(pin.path()));
  // Parent 0 is that of the root and of the files with hard links.
  if (!pin.path().starts_with('/') || pin.lineage().empty() ||
      std::cmp_greater(pin.lineage_size(), pin.path().size()) || pin.directories().empty() ||
      std::ranges::count(pin.directories(), 0) > 0)
    return Error(EINVAL, "the pin is malformed");
  Pins& pins = *migration.mutable_pins();
  const std::set<uint64_t> taken(pin.directories().begin(), pin.directories().end());
  v1::Pin* same = nullptr;
  for (v1::Pin& other : pins) {
    auto& listed = *other.mutable_directories();
    const auto rest = std::remove_if(listed.begin(), listed.end(),
                                     [&](uint64_t id) { return taken.contains(id); });
    if (*other.lineage().rbegin() == *pin.lineage().rbegin()) same = &other;
    const bool inside = std::ranges::count(pin.lineage(), *other.lineage().rbegin()) > 0;
    if (by_policy && !other.by_policy() && (inside || rest != listed.end()))
      return SetByHand(other.path());
    listed.erase(rest, listed.end());
  }
  pin.set_by_policy(by_policy);
  pin.set_number(same == nullptr ? 0 : same->number());
  while (pin.number() == 0) {
    const uint32_t number = scheduler.RandomId() & kLastPinNumber;
    if (std::ranges::count(pins, number, &v1::Pin::number) == 0) pin.set_number(number);
  }
  *(same == nullptr ? pins.Add() : same) = std::move(pin);
  return absl::OkStatus();
}

// To the nearest pin around it, if there is one.
void HandOnDirectories(const v1::Pin& leaving, Pins& pins) {
  for (int i = leaving.lineage_size() - 1; i-- > 0 && !leaving.path().empty();) {
    for (v1::Pin& outer : pins) {
      if (*outer.lineage().rbegin() == leaving.lineage(i))
        return outer.mutable_directories()->MergeFrom(leaving.directories());
    }
  }
}

absl::Status CheckRoom(const v1::Migration& migration) {
  size_t directories = 0;
  for (const v1::Pin& pin : migration.pins()) directories += pin.directories_size();
  if (std::cmp_greater(migration.exceptions_size(), kMaxExceptions))
    return Error(ENOSPC, Cat("the exception table holds ", kMaxExceptions, " names at most"));
  if (migration.pins_size() > kMaxPins)
    return Error(ENOSPC, Cat("a cluster has ", kMaxPins, " pins at most"));
  if (directories > kMaxPinnedDirectories)
    return Error(ENOSPC, Cat("all pins together may start with ", kMaxPinnedDirectories,
                             " directories at most"));
  return absl::OkStatus();
}

}  // namespace

absl::Status Migrate(Migrator& migrator, Scheduler& scheduler, const v1::MigrateOp& op,
                     Instant deadline) {
  if (op.pins_size() > kMaxPins)
    return Error(E2BIG, Cat("a cluster has ", kMaxPins, " pins at most"));
  auto plan = [&](v1::ClusterMap&, v1::Migration& migration) {
    Pins& pins = *migration.mutable_pins();
    for (const uint32_t number : op.unpins()) {
      const auto found = std::ranges::find(pins, number, &v1::Pin::number);
      if (found == pins.end()) continue;
      if (op.by_policy() && !found->by_policy()) return SetByHand(found->path());
      HandOnDirectories(*found, pins);
      pins.erase(found);
    }
    for (const v1::Pin& pin : op.pins())
      KFS_RETURN_IF_ERROR(EnterPin(pin, op.by_policy(), scheduler, migration));
    for (const v1::Exception& exception : op.exceptions())
      KFS_RETURN_IF_ERROR(EnterException(exception, op.by_policy(), migration));
    return CheckRoom(migration);
  };
  return migrator.Start(plan, deadline);
}

absl::Status ChangeException(Migrator& migrator, Scheduler& scheduler,
                             const v1::Exception& exception, Instant deadline) {
  v1::MigrateOp op;
  *op.add_exceptions() = exception;
  KFS_RETURN_IF_ERROR(Migrate(migrator, scheduler, op, deadline));
  return migrator.AwaitEnd(deadline);
}

}  // namespace kestrelfs::coord::ops
