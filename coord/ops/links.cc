#include "coord/ops/links.h"

#include <sys/stat.h>

#include <array>

#include "common/rules/records.h"

namespace kestrelfs::coord {

v1::Inode StubOf(const v1::Inode& inode) {
  v1::Inode stub;
  stub.set_id(inode.id());
  stub.set_mode(inode.mode() & S_IFMT);
  stub.set_link_target(inode.link_target());
  stub.set_stub(true);
  return stub;
}

absl::StatusOr<Node> NodeBehind(Transaction& txn, const v1::Inode& inode) {
  return inode.stub() ? txn.Peek(HomeKey(inode.id()).view()) : rules::NodeOf(inode);
}

absl::StatusOr<const v1::Inode*> PrepareHome(Transaction& txn, const v1::Inode& stub) {
  const HomeKey home(stub.id());
  KFS_ASSIGN_OR_RETURN(const auto inodes, txn.Prepare(std::array{home.view()}));
  if (inodes.front() == nullptr) return Error(EIO, "the file behind this hard link is missing");
  return inodes.front();
}

v1::Inode CountLink(Transaction& txn, const v1::Inode& inode, int change) {
  v1::Inode counted = inode;
  counted.set_links(std::max(inode.links(), 1U) + change);
  counted.set_ctime_ns(txn.now_ns());
  counted.set_version(inode.version() + 1);
  v1::FinishOp::Change& at_home = txn.ChangeAt(HomeKey(inode.id()).view());
  if (counted.links() == 0) {
    at_home.set_remove(true);
  } else {
    *at_home.mutable_put() = counted;
  }
  return counted;
}

}  // namespace kestrelfs::coord
