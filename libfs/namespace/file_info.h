#ifndef KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_
#define KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_

#include <algorithm>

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
          .linked_bytes = inode.linked_bytes()};
}

inline FileInfo InfoOf(const Context& context, const v1::Result& result) {
  FileInfo info = InfoOf(result.inode());
  if (context.base())
    info.ref = {info.inode, result.key().parent(), result.key().name(), result.grants().reach()};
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
}

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_FILE_INFO_H_
