#include "libfs/file_locks.h"

namespace kestrelfs::libfs {

absl::StatusOr<std::optional<FileLock>> RequestLock(Transport& transport, uint64_t inode_id,
                                                    const FileLock& lock, bool only_test) {
  v1::Op op;
  op.mutable_credentials();
  op.mutable_lock()->set_inode_id(inode_id);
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
  // Another client's process ids mean nothing here.
  const uint32_t pid = found.client() == wanted.client() ? found.pid() : 0;
  return FileLock{static_cast<FileLock::Type>(found.type()),
                  found.start(),
                  found.end(),
                  found.owner(),
                  found.flock(),
                  pid};
}

}  // namespace kestrelfs::libfs
