#ifndef KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_
#define KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_

#include <algorithm>

#include "common/rules/snapshot_ids.h"
#include "kestrelfs/types.h"
#include "libfs/namespace/context.h"
#include "proto/types.pb.h"

namespace kestrelfs::libfs {

inline FileInfo InfoOf(const v1::Inode& inode) {
  return {.inode = inode.id(),
          .mode = inode.mode(),
          .nlink = inode.unlinked() ? 0U : std::max(inode.links(), 1U),
          .uid = inode.uid(),
          .gid = inode.gid(),
          .size = inode.size(),
          .atime_ns = inode.atime_ns(),
          .mtime_ns = inode.mtime_ns(),
          .ctime_ns = inode.ctime_ns(),
          .rdev = inode.rdev(),
          .holes = inode.holes(),
          .version = inode.version(),
          .has_xattrs = inode.has_xattrs(),
          .quota = inode.quota(),
          .content_tag = inode.content_tag(),
          .linked_bytes = inode.linked_bytes(),
          .snapshot = inode.snapshot(),
          .gated = inode.gated()};
}

// For a result that has a key.
inline NodeRef RefOf(const v1::Result& result) {
  return {result.inode().id(), result.key().parent(), result.key().name(), result.grants().reach(),
          result.key().snapshot()};
}

// For an item with an inode.
inline NodeRef RefOf(uint64_t directory, const v1::Listing::Item& item) {
  return {item.id(), directory, item.name(), item.reach(), item.inode().snapshot()};
}

// The same for the inode behind a stub.
inline NodeRef HomeOf(const v1::Listing::Item& item) {
  const uint64_t snapshot = item.inode().snapshot();
  const HomeKey home(FlipId(snapshot, item.id()));
  return {item.id(), 0, std::string(home.view().name), item.reach(), snapshot};
}

inline FileInfo InfoOf(const Context& context, const v1::Result& result) {
  FileInfo info = InfoOf(result.inode());
  if (context.base()) info.ref = RefOf(result);
  return info;
}

inline void SetExpectation(const Expectation& expected, v1::Expectation& out) {
  out.set_inode_id(expected.inode);
  out.set_version(expected.version);
}

inline void SetHandle(const NodeRef& node, v1::Handle& handle) {
  handle.set_inode_id(node.inode);
  if (node.grant != 0) handle.mutable_grants()->set_reach(node.grant);
  handle.mutable_key()->set_parent(node.parent);
  handle.mutable_key()->set_name(node.name);
  handle.mutable_key()->set_snapshot(node.snapshot);
}

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_
