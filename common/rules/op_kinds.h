// Which operations change something.
#ifndef KESTRELFS_COMMON_RULES_OP_KINDS_H_
#define KESTRELFS_COMMON_RULES_OP_KINDS_H_

#include "proto/rpc.pb.h"

namespace kestrelfs::rules {

// Whether it needs an id to be safe to send twice.
bool IsMutation(const v1::Op& op);

// Whether a follower may answer it.
inline bool IsPlainRead(const v1::Op& op) {
  return (op.has_stat() || op.has_list() || (op.has_open() && !op.open().write())) &&
         !IsMutation(op);
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_OP_KINDS_H_
