#include "common/rules/screen.h"

#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/access.h"
#include "common/rules/links.h"
#include "common/rules/op_kinds.h"
#include "common/rules/records.h"

namespace kestrelfs::rules {

namespace {

using Right = security::Authority::Right;

bool IsForUsers(const v1::Op& op) {
  switch (op.kind_case()) {
    case v1::Op::kSetAttr:
      return !op.set_attr().has_quota();
    case v1::Op::kAbout:
      return !op.about().with_clients();
    case v1::Op::kQuota:
      return op.quota().has_show() || op.quota().has_obtain();
    case v1::Op::KIND_NOT_SET:  // Perhaps of a later release. The server says that it has no such.
    case v1::Op::kCatalog:
    case v1::Op::kClone:
    case v1::Op::kCommit:
    case v1::Op::kCount:
    case v1::Op::kDiscard:
    case v1::Op::kGetDelta:
    case v1::Op::kGetMap:
    case v1::Op::kHold:
    case v1::Op::kLink:
    case v1::Op::kList:
    case v1::Op::kLock:
    case v1::Op::kMkdir:
    case v1::Op::kMknod:
    case v1::Op::kOpen:
    case v1::Op::kRecall:
    case v1::Op::kRename:
    case v1::Op::kRmdir:
    case v1::Op::kStat:
    case v1::Op::kStats:
    case v1::Op::kSymlink:
    case v1::Op::kUnlink:
    case v1::Op::kWriteFile:
      return true;
    default:
      return false;
  }
}

bool OnlyReads(const v1::Op& op) {
  if (op.has_lock())
    return op.lock().only_test() || op.lock().lock().type() != v1::FileLock::EXCLUSIVE;
  if (op.has_catalog()) return op.catalog().action_case() == v1::CatalogOp::ACTION_NOT_SET;
  if (op.has_load()) return !op.load().reset();
  if (op.has_rebalance()) return op.rebalance().dry_run();
  if (op.has_about() || op.has_scan() || op.has_snapshot() || op.has_trace()) return true;
  return IsForUsers(op) && !IsMutation(op) && !op.open().write() && !op.quota().has_obtain();
}

absl::Status CheckIdentity(const v1::Claims& claims, v1::Op& op) {
  if (!op.has_credentials()) {
    v1::Credentials& own = *op.mutable_credentials();
    own.set_uid(claims.uid());
    own.set_gid(claims.gid());
    *own.mutable_groups() = claims.groups();
  }
  // Not even fewer groups, since "other" may have more rights than a group.
  const v1::Credentials& stated = op.credentials();
  const bool same = stated.uid() == claims.uid() && stated.gid() == claims.gid() &&
                    std::ranges::equal(stated.groups(), claims.groups());
  return same ? absl::OkStatus() : Error(EPERM, "only an admin token may act as another user");
}

// Leaves only the grants that are genuine.
absl::Status CheckHandle(const security::Authority& authority, uint32_t uid, v1::Handle& handle) {
  v1::Grants& grants = *handle.mutable_grants();
  auto is_genuine = [&](uint64_t grant, Right right) {
    return grant != 0 && grant == authority.Grant(uid, handle.inode_id(), right);
  };
  if (!is_genuine(grants.read(), Right::kRead)) grants.clear_read();
  if (!is_genuine(grants.write(), Right::kWrite)) grants.clear_write();
  const bool root =
      handle.inode_id() == kRootId && handle.key().parent() == 0 && handle.key().name().empty();
  if (root || is_genuine(grants.reach(), Right::kReach)) return absl::OkStatus();
  return Error(EACCES, "no MNode has shown this user that inode");
}

absl::Status CheckHandles(const security::Authority& authority, uint32_t uid, v1::Op& op) {
  for (v1::Handle* handle :
       {op.has_handle() ? op.mutable_handle() : nullptr,
        op.has_base() ? op.mutable_base() : nullptr,
        op.has_clone() ? op.mutable_clone()->mutable_source() : nullptr,
        op.rename().has_new_base() ? op.mutable_rename()->mutable_new_base() : nullptr,
        op.link().has_new_base() ? op.mutable_link()->mutable_new_base() : nullptr}) {
    if (handle != nullptr) KFS_RETURN_IF_ERROR(CheckHandle(authority, uid, *handle));
  }
  if (op.has_route()) {
    for (v1::Handle& directory : *op.mutable_route()->mutable_directories())
      KFS_RETURN_IF_ERROR(CheckHandle(authority, uid, directory));
  }
  const v1::Grants& grants = op.handle().grants();
  if (op.has_lock() &&
      (op.lock().inode_id() != op.handle().inode_id() || (grants.read() | grants.write()) == 0))
    return Error(EBADF, "a lock needs an open file");
  const bool reads = op.open().read() || op.open().execute();
  const bool writes = op.open().write() || op.open().truncate() || op.has_commit() ||
                      op.has_clone() || op.set_attr().has_size();
  if (op.has_clone() && op.clone().source().grants().read() == 0)
    op.mutable_clone()->mutable_source()->set_check_access(true);
  if (op.has_handle() && ((reads && grants.read() == 0) || (writes && grants.write() == 0)))
    op.mutable_handle()->set_check_access(true);
  return absl::OkStatus();
}

// With another's blob in a file of its own, a user could read that blob, or have it deleted.
absl::Status CheckBlobs(uint32_t uid, const v1::Op& op) {
  absl::Status status;
  auto check = [&](const v1::Blob& blob) {
    if (IsLinked(blob)) status = Error(EPERM, "only an admin token may link a file to an object");
    if (IdOf(blob).owner() != uid)
      status.Update(Error(EPERM, "a file can take only blobs that its writer has stored"));
  };
  for (const v1::Extent& extent : op.write_file().content().extents()) check(extent.blob());
  for (const v1::CommitOp::Write& write : op.commit().writes()) {
    if (write.has_blob()) check(write.blob());
  }
  for (const v1::Blob& blob : op.discard().blobs()) check(blob);
  return status;
}

void MaskClient(uint64_t mask, v1::Op& op) {
  if (op.id().client() != 0) op.mutable_id()->set_client(op.id().client() ^ mask);
  if (op.has_hold()) op.mutable_hold()->set_client(op.hold().client() ^ mask);
  if (op.has_lock())
    op.mutable_lock()->mutable_lock()->set_client(op.lock().lock().client() ^ mask);
}

}  // namespace

absl::Status Screen(const security::Authority& authority, const v1::Claims& claims, v1::Op& op) {
  if (!claims.admin() && !IsForUsers(op)) return Error(EPERM, "this needs an admin token");
  if (claims.read_only() && !OnlyReads(op)) return Error(EROFS, "the token is read-only");
  if (claims.admin()) return absl::OkStatus();
  op.set_restricted(true);
  op.clear_forwarding();
  if (op.has_list()) op.mutable_list()->clear_survey();
  KFS_RETURN_IF_ERROR(CheckIdentity(claims, op));
  KFS_RETURN_IF_ERROR(CheckHandles(authority, claims.uid(), op));
  KFS_RETURN_IF_ERROR(CheckBlobs(claims.uid(), op));
  if (op.has_id() || op.has_hold() || op.has_lock())
    MaskClient(authority.ClientMask(claims.uid()), op);
  return absl::OkStatus();
}

void AddGrants(const security::Authority& authority, const v1::Op& op, v1::Result& result) {
  const uint32_t uid = op.credentials().uid();
  if (op.list().with_inodes() || op.clone().has_children()) {
    for (v1::Listing::Item& item : *result.mutable_listing()->mutable_items()) {
      if (op.has_base() || item.inode().stub())
        item.set_reach(authority.Grant(uid, item.id(), Right::kReach));
    }
  }
  if (!result.has_inode()) return;
  v1::Inode& inode = *result.mutable_inode();
  const bool follows = result.advice() == v1::Result::FOLLOW_KEY;
  const bool opened = op.has_open() && !follows;
  if ((opened && !op.open().whole()) || follows || op.has_base() || op.has_handle() ||
      op.has_clone()) {
    v1::Grants& grants = *result.mutable_grants();
    grants.set_reach(authority.Grant(uid, inode.id(), Right::kReach));
    // A writer that may also read gets the extents that its commits leave, to repack them.
    if (opened && (op.open().read() || CheckAccess(CallerOf(op), NodeOf(inode), R_OK).ok()))
      grants.set_read(authority.Grant(uid, inode.id(), Right::kRead));
    if (opened && op.open().write())
      grants.set_write(authority.Grant(uid, inode.id(), Right::kWrite));
  }
  // A handle's grant is for its own inode, and some operations go by their path even so.
  const bool granted = op.handle().grants().read() != 0 && op.handle().inode_id() == inode.id();
  if (!granted && !(opened && op.open().read())) return inode.clear_content();
  if (!inode.has_content()) return;
  for (v1::Extent& extent : *inode.mutable_content()->mutable_extents())
    extent.mutable_blob()->set_ticket(
        authority.Ticket(uid, IdOf(extent.blob()), extent.blob().link()));
}

}  // namespace kestrelfs::rules
