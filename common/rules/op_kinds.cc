#include "common/rules/op_kinds.h"

namespace kestrelfs::rules {

bool IsMutation(const v1::Op& op) {
  switch (op.kind_case()) {
    case v1::Op::kOpen:
      return op.open().create() || op.open().truncate();
    case v1::Op::kLock:
      return !op.lock().only_test();
    case v1::Op::kList:
      return op.list().unlink_files_of() != 0;
    case v1::Op::kClone:
    case v1::Op::kLink:
    case v1::Op::kMknod:
    case v1::Op::kWriteFile:
    case v1::Op::kCommit:
    case v1::Op::kCount:
    case v1::Op::kDiscard:
    case v1::Op::kMkdir:
    case v1::Op::kUnlink:
    case v1::Op::kSymlink:
    case v1::Op::kSetAttr:
    case v1::Op::kRepair:
    case v1::Op::kRename:
    case v1::Op::kRmdir:
      return true;
    default:
      return false;
  }
}

}  // namespace kestrelfs::rules
