// A file with hard links lives at its home key, and each of its names holds a stub.
//
// A transaction prepares its names, which it has locked on the coordinator, and then one home at
// most. No holder of a home therefore waits for another lock.
#ifndef KESTRELFS_COORD_OPS_LINKS_H_
#define KESTRELFS_COORD_OPS_LINKS_H_

#include "coord/txn/transaction.h"

namespace kestrelfs::coord {

v1::Inode StubOf(const v1::Inode& inode);

// For permission checks. It looks behind a stub, so call it before PrepareHome.
absl::StatusOr<Node> NodeBehind(Transaction& txn, const v1::Inode& inode);

// Prepares the home of the inode that `stub` names, and gives that inode.
absl::StatusOr<const v1::Inode*> PrepareHome(Transaction& txn, const v1::Inode& stub);

// Adds `change` to the link count of an inode that is at its prepared home, and gives the outcome.
v1::Inode CountLink(Transaction& txn, const v1::Inode& inode, int change);

}  // namespace kestrelfs::coord

#endif  // KESTRELFS_COORD_OPS_LINKS_H_
