#include "libfs/file/file_locks.h"

#include "common/base/status.h"

namespace kestrelfs::libfs {

absl::StatusOr<std::optional<FileLock>> RequestLock(Transport& transport, v1::Op op,
                                                    const FileLock& lock, bool only_test) {
  op.mutable_lock()->set_inode_id(op.handle().inode_id());
  op.mutable_lock()->set_only_test(only_test);
  v1::FileLock& wanted = *op.mutable_lock()->mutable_lock();
  wanted.set_type(static_cast<v1::FileLock::Type>(lock.type));
  wanted.set_start(lock.start);
  wanted.set_end(lock.end);
  wanted.set_client(transport.client_id());
  wanted.set_owner(lock.owner);
  wanted.set_flock(lock.flock);
  wanted.set_pid(lock.pid);
  Request request{&op, Request::Route::kLockKeeper};
  transport.Execute({&request, 1});
  KFS_RETURN_IF_ERROR(rpc::StatusOf(*request.result));
  if (!request.result->has_lock()) return std::nullopt;
  const v1::FileLock& found = request.result->lock();
  return FileLock{static_cast<FileLock::Type>(found.type()),
                  found.start(),
                  found.end(),
                  found.owner(),
                  found.flock(),
                  found.pid()};
}

}  // namespace kestrelfs::libfs
