// Locks are stored, so that they outlive a server's restart. They last while their client reports
// its open files.
#include <algorithm>

#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/kv/record.h"
#include "server/namespace/lock_set.h"
#include "server/namespace/open_file_leases.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

namespace kestrelfs::server::ops {

absl::Status Lock(OpContext& context, OpenFileLeases& leases) {
  const v1::LockOp& op = context.op().lock();
  const v1::FileLock& wanted = op.lock();
  if (wanted.start() >= wanted.end() || !v1::FileLock::Type_IsValid(wanted.type()))
    return Error(EINVAL);
  if (context.view().LockKeeper(op.inode_id()) != context.group())
    return context.Advise(v1::Result::RETRY, Error(EBUSY, "another MNode keeps this file's locks"));

  if (context.view().map().migration().closing() &&
      context.view().FinalLockKeeper(op.inode_id()) != context.group()) {
    return context.AwaitNextMap();
  }
  kv::Transaction& txn = context.shard().txn();
  const std::string key = EncodeU64(op.inode_id());
  v1::FileLocks held;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn, kFileLocks, key, held).status());
  leases.Touch(wanted.client());
  auto& locks = *held.mutable_locks();
  locks.erase(
      std::remove_if(locks.begin(), locks.end(),
                     [&](const v1::FileLock& lock) { return leases.IsSilent(lock.client()); }),
      locks.end());

  const v1::FileLock* const conflict = FindConflict(held, wanted);
  if (op.only_test()) {
    if (conflict == nullptr) return absl::OkStatus();
    v1::FileLock& found = *context.result().mutable_lock() = *conflict;
    // Another client's id is its secret, and its process ids mean nothing here.
    if (found.client() != wanted.client()) found.clear_pid();
    found.clear_client();
    return absl::OkStatus();
  }
  if (conflict != nullptr) return Error(EAGAIN);
  ApplyLock(wanted, held);
  if (static_cast<size_t>(held.locks_size()) > kMaxLocksPerFile) return Error(ENOLCK);
  if (held.locks().empty()) {
    txn.Delete(kFileLocks, key);
  } else {
    kv::PutRecord(txn, kFileLocks, key, held);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
