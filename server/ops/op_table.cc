#include "server/ops/op_table.h"

namespace kestrelfs::server {

namespace {

template <auto Op, auto... Parts>
absl::Status With(OpContext& context, [[maybe_unused]] const OpParts& parts) {
  return Op(context, *(parts.*Parts)...);
}

absl::Status NotOffered(OpContext&) {
  return Error(ENOSYS, "an MNode does not offer this operation");
}

}  // namespace

OpSpec SpecOf(const v1::Op& op) {
  using enum OpSpec::Class;
  using P = OpParts;
  constexpr bool kReads = false;
  constexpr bool kWrites = true;
  switch (op.kind_case()) {
    // clang-format off
    case v1::Op::kStat:       return {kFile,         kReads, With<ops::Stat>};
    case v1::Op::kOpen:       return {kFile,         op.open().create() || op.open().truncate(), With<ops::Open>};
    case v1::Op::kWriteFile:  return {kFile,         kWrites, With<ops::WriteFile>};
    case v1::Op::kCommit:     return {kFile,         kWrites, With<ops::Commit>};
    case v1::Op::kMkdir:      return {kFile,         kWrites, With<ops::Mkdir>};
    case v1::Op::kMknod:      return {kFile,         kWrites, With<ops::Mknod>};
    case v1::Op::kLock:       return {kFile,         !op.lock().only_test(), With<ops::Lock, &P::leases>};
    case v1::Op::kUnlink:     return {kFile,         kWrites, With<ops::Unlink>};
    case v1::Op::kSymlink:    return {kFile,         kWrites, With<ops::Symlink>};
    case v1::Op::kSetAttr:    return {kFile,         kWrites, With<ops::SetAttr>};
    case v1::Op::kList:       return {kFile,         op.list().unlink_files_of() != 0, With<ops::List>};
    case v1::Op::kRepair:     return {kFile,         kWrites, With<ops::Repair>};
    case v1::Op::kCount:      return {kFile,         kWrites, With<ops::Count>};
    case v1::Op::kDiscard:    return {kFile,         kWrites, With<ops::Discard>};
    case v1::Op::kClone:      return {kFile,         kWrites, With<ops::Clone, &P::snapshots>};
    case v1::Op::kRename:     return {kFile,         kWrites, With<ops::Rename, &P::silent, &P::tracer>};
    case v1::Op::kArrive:     return {kProtocol,     kWrites, With<ops::Arrive>};
    case v1::Op::kLend:       return {kProtocol,     kWrites, With<ops::Lend>};
    case v1::Op::kGetDelta:   return {kProtocol,     kReads, With<ops::GetDelta>};
    case v1::Op::kRecall:     return {kProtocol,     kWrites, With<ops::Recall>};
    case v1::Op::kLookup:     return {kProtocol,     kReads, With<ops::Lookup>};
    case v1::Op::kPrepare:    return {kProtocol,     kWrites, With<ops::Prepare>};
    case v1::Op::kInvalidate: return {kProtocol,     kWrites, With<ops::Invalidate>};
    case v1::Op::kFinish:     return {kProtocol,     kWrites, With<ops::Finish, &P::tracer, &P::faults>};
    case v1::Op::kMove:       return {kProtocol,     kWrites, With<ops::Move, &P::leases>};
    case v1::Op::kShare:      return {kHousekeeping, op.share().survey() != 0, With<ops::Share>};
    case v1::Op::kSnapshot:   return {kHousekeeping, op.snapshot().step() != v1::SnapshotOp::RENEW, With<ops::Snapshot, &P::snapshots>};
    case v1::Op::kPause:      return {kHousekeeping, kWrites, With<ops::Pause, &P::snapshots>};
    case v1::Op::kLocate:     return {kHousekeeping, kReads, With<ops::Locate>};
    case v1::Op::kRelease:    return {kHousekeeping, kWrites, With<ops::Release>};
    case v1::Op::kScan:       return {kHousekeeping, kReads, With<ops::Scan, &P::snapshots>};
    case v1::Op::kHold:       return {kHousekeeping, kReads, With<ops::Hold, &P::leases>};
    case v1::Op::kStats:      return {kHousekeeping, kReads, With<ops::Stats, &P::counters, &P::leases, &P::snapshots>};
    case v1::Op::kLoad:       return {kHousekeeping, kReads, With<ops::Load, &P::collector>};
    case v1::Op::kTrace:      return {kHousekeeping, kReads, With<ops::Trace, &P::tracer>};
    case v1::Op::kGetMap:     return {kHousekeeping, kReads, With<ops::GetMap>};
    case v1::Op::kPosition:   return {kHousekeeping, kReads, With<ops::Position, &P::invalidated, &P::counters>};
    case v1::Op::kFence:      return {kHousekeeping, kWrites, With<ops::AbortStale, &P::leases>};
    case v1::Op::kPushMap:    return {kHousekeeping, kWrites, With<ops::PushMap>};
    // clang-format on
    default:
      return {kHousekeeping, kReads, With<NotOffered>};
  }
}

}  // namespace kestrelfs::server
