#include "server/ops/ops.h"

namespace kestrelfs::server {

OpSpec SpecOf(const v1::Op& op) {
  using enum OpSpec::Class;
  constexpr bool kReads = false;
  constexpr bool kWrites = true;
  switch (op.kind_case()) {
    // clang-format off
    case v1::Op::kStat:       return {ops::Stat,       kFile,         kReads};
    case v1::Op::kOpen:       return {ops::Open,       kFile,         op.open().create() || op.open().truncate()};
    case v1::Op::kWriteFile:  return {ops::WriteFile,  kFile,         kWrites};
    case v1::Op::kCommit:     return {ops::Commit,     kFile,         kWrites};
    case v1::Op::kMkdir:      return {ops::Mkdir,      kFile,         kWrites};
    case v1::Op::kMknod:      return {ops::Mknod,      kFile,         kWrites};
    case v1::Op::kLock:       return {ops::Lock,       kFile,         !op.lock().only_test()};
    case v1::Op::kUnlink:     return {ops::Unlink,     kFile,         kWrites};
    case v1::Op::kSymlink:    return {ops::Symlink,    kFile,         kWrites};
    case v1::Op::kSetAttr:    return {ops::SetAttr,    kFile,         kWrites};
    case v1::Op::kList:       return {ops::List,       kFile,         op.list().unlink_files_of() != 0};
    case v1::Op::kRepair:     return {ops::Repair,     kFile,         kWrites};
    case v1::Op::kCount:      return {ops::Count,      kFile,         kWrites};
    case v1::Op::kDiscard:    return {ops::Discard,    kFile,         kWrites};
    case v1::Op::kGetDelta:   return {ops::GetDelta,   kProtocol,     kReads};
    case v1::Op::kRecall:     return {ops::Recall,     kProtocol,     kWrites};
    case v1::Op::kLookup:     return {ops::Lookup,     kProtocol,     kReads};
    case v1::Op::kPrepare:    return {ops::Prepare,    kProtocol,     kWrites};
    case v1::Op::kInvalidate: return {ops::Invalidate, kProtocol,     kWrites};
    case v1::Op::kFinish:     return {ops::Finish,     kProtocol,     kWrites};
    case v1::Op::kMove:       return {ops::Move,       kProtocol,     kWrites};
    case v1::Op::kShare:      return {ops::Share,      kHousekeeping, op.share().survey() != 0};
    case v1::Op::kSnapshot:   return {ops::Snapshot,   kHousekeeping, op.snapshot().step() != v1::SnapshotOp::RENEW};
    case v1::Op::kScan:       return {ops::Scan,       kHousekeeping, kReads};
    case v1::Op::kHold:       return {ops::Hold,       kHousekeeping, kReads};
    case v1::Op::kStats:      return {ops::Stats,      kHousekeeping, kReads};
    case v1::Op::kLoad:       return {ops::Load,       kHousekeeping, kReads};
    case v1::Op::kTrace:      return {ops::Trace,      kHousekeeping, kReads};
    case v1::Op::kGetMap:     return {ops::GetMap,     kHousekeeping, kReads};
    case v1::Op::kPosition:   return {ops::Position,   kHousekeeping, kReads};
    case v1::Op::kFence:      return {ops::AbortStale,      kHousekeeping, kWrites};
    case v1::Op::kPushMap:    return {ops::PushMap,    kHousekeeping, kWrites};
    // clang-format on
    default:
      return {[](OpContext&) { return Error(ENOSYS, "an MNode does not offer this operation"); },
              kHousekeeping, kReads};
  }
}

}  // namespace kestrelfs::server
