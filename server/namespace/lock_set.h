// Advisory locks on one file, as fcntl and flock have them.
#ifndef KESTRELFS_SERVER_NAMESPACE_LOCK_SET_H_
#define KESTRELFS_SERVER_NAMESPACE_LOCK_SET_H_

#include "proto/disk.pb.h"

namespace kestrelfs::server {

// A lock of another owner that keeps `wanted` from being granted, or null.
const v1::FileLock* FindConflict(const v1::FileLocks& held, const v1::FileLock& wanted);

// Replaces what the owner holds in the range. Its neighbouring locks of one type become one.
void ApplyLock(const v1::FileLock& wanted, v1::FileLocks& held);

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_LOCK_SET_H_
