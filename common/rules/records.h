// Between wire messages and the plain types that the rules work on.
#ifndef KESTRELFS_COMMON_RULES_RECORDS_H_
#define KESTRELFS_COMMON_RULES_RECORDS_H_

#include <memory>

#include "absl/status/status.h"
#include "common/base/blob_format.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/rules/access.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rules {

inline KeyView ViewOf(const v1::Key& key) { return {key.parent(), key.name()}; }

inline void SetKey(KeyView key, v1::Key& out) {
  out.set_parent(key.parent);
  out.set_name(key.name.data(), key.name.size());
}

inline Node NodeOf(const v1::Inode& inode) {
  Node node{inode.id(), inode.mode(), inode.uid(), inode.gid(), nullptr, inode.quota()};
  if (!inode.acl().empty() || !inode.default_acl().empty())
    node.acls = std::make_shared<Acls>(Acls{inode.acl(), inode.default_acl()});
  return node;
}

// Leaves out what a client gets only by asking for it.
inline void Abridge(v1::Inode& inode) {
  if (inode.xattrs().empty() && inode.acl().empty() && inode.default_acl().empty()) return;
  inode.set_has_xattrs(true);
  inode.clear_xattrs();
  inode.clear_acl();
  inode.clear_default_acl();
}

inline Caller CallerOf(const v1::Op& op) {
  const v1::Credentials& who = op.credentials();
  return {who.uid(), who.gid(), {who.groups().data(), static_cast<size_t>(who.groups_size())}};
}

inline BlobId IdOf(const v1::Blob& blob) { return {blob.id_high(), blob.id_low()}; }

// `found` has the id 0 if there is nothing. A stub has no version, and passes by its id.
inline absl::Status CheckExpectation(const v1::Expectation& expected, const v1::Inode& found) {
  const bool met =
      found.id() == expected.inode_id() && (found.stub() || found.version() == expected.version());
  return met ? absl::OkStatus() : Error(EAGAIN, "it is not as it was expected to be");
}

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_RECORDS_H_
