#include "server/ops/inode_rules.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/rules/acl.h"
#include "common/rules/copies.h"
#include "common/rules/links.h"
#include "common/rules/records.h"
#include "server/namespace/content_editor.h"
#include "server/namespace/repair_mark.h"
#include "server/ops/xattr_rules.h"

namespace kestrelfs::server::ops {

namespace {

bool MayKeepSetgid(const Caller& caller, const v1::Inode& inode) {
  return caller.is_root() || caller.InGroup(inode.gid());
}

void DropPrivileges(const Caller& caller, v1::Inode& inode) {
  const bool drop_group = (inode.mode() & S_IXGRP) != 0 || !MayKeepSetgid(caller, inode);
  inode.set_mode(inode.mode() & ~(S_ISUID | (drop_group ? S_ISGID : 0U)));
}

absl::Status ChangeOwner(const Caller& caller, const v1::SetAttrOp& change, v1::Inode& inode) {
  const bool keeps_uid = !change.has_uid() || change.uid() == inode.uid();
  const bool own_group =
      !change.has_gid() || change.gid() == inode.gid() || caller.InGroup(change.gid());
  if (!caller.is_root() && !(caller.Owns(inode.uid()) && keeps_uid && own_group))
    return Error(EPERM);
  if (!S_ISDIR(inode.mode())) DropPrivileges(caller, inode);
  if (change.has_uid()) inode.set_uid(change.uid());
  if (change.has_gid()) inode.set_gid(change.gid());
  return absl::OkStatus();
}

absl::Status ChangeMode(const Caller& caller, uint32_t permissions, v1::Inode& inode) {
  if (S_ISLNK(inode.mode())) return Error(EOPNOTSUPP);
  if (!caller.Owns(inode.uid())) return Error(EPERM);
  if (!MayKeepSetgid(caller, inode)) permissions &= ~S_ISGID;
  inode.set_mode((inode.mode() & S_IFMT) | (permissions & ALLPERMS));
  if (!inode.acl().empty()) inode.set_acl(AclWithMode(inode.acl(), permissions));
  return absl::OkStatus();
}

absl::Status ChangeTimes(const Caller& caller, const v1::SetAttrOp& change, int64_t now_ns,
                         v1::Inode& inode) {
  if (!caller.Owns(inode.uid())) {
    if (change.has_atime_ns() || change.has_mtime_ns()) return Error(EPERM);
    KFS_RETURN_IF_ERROR(CheckAccess(caller, rules::NodeOf(inode), W_OK));
  }
  if (change.touch()) {
    inode.set_atime_ns(now_ns);
    inode.set_mtime_ns(now_ns);
  }
  if (change.has_atime_ns()) inode.set_atime_ns(change.atime_ns());
  if (change.has_mtime_ns()) inode.set_mtime_ns(change.mtime_ns());
  if ((change.touch() || change.has_mtime_ns()) && S_ISDIR(inode.mode()))
    inode.set_mtime_set_ns(now_ns);
  return absl::OkStatus();
}

// Lists in `blob` those of the offered copies that are to stay.
absl::Status AcceptCopies(const OpContext& context, const v1::Blob& offered, v1::Blob& blob) {
  const v1::ClusterMap& map = context.view().map();
  for (const uint32_t id : offered.stores()) {
    const v1::ClusterMap::Store* const store = rules::FindStore(map, id);
    // In a cluster, the client may have heard of a new data node first.
    if (store == nullptr && !map.has_coordinator())
      return Error(EINVAL, "a blob names an unknown data node");
    const auto& drained = map.drained_stores();
    if (!map.storage().empty() ||
        (store != nullptr ? !store->closed() : std::count(drained.begin(), drained.end(), id) == 0))
      blob.add_stores(id);
  }
  if (blob.stores().empty() && !offered.stores().empty())
    return Error(ENODEV, "the data's data nodes were drained while it was being written");
  if (NoteArrival(context.shard().txn(), map, blob)) context.shard().NoteLackOfCopies();
  return absl::OkStatus();
}

}  // namespace

absl::Status StartInode(OpContext& context, const Target& target, uint32_t type,
                        const v1::NewMode& mode) {
  const Caller& caller = context.caller();
  const Node& parent = target.walked.directory();
  KFS_RETURN_IF_ERROR(CheckCreate(caller, parent));
  const auto pin =
      type == S_IFDIR ? context.view().final_placement().PinOf(parent.id) : std::nullopt;
  KFS_ASSIGN_OR_RETURN(const uint64_t id, pin ? context.shard().NewPinnedId(pin->number)
                                              : context.shard().NewInodeId());
  v1::Inode& inode = context.inode();
  inode.set_id(id);
  inode.set_quota(parent.quota);
  inode.set_uid(caller.uid);
  const bool inherits_group = (parent.mode & S_ISGID) != 0;
  inode.set_gid(inherits_group ? parent.gid : caller.gid);

  uint32_t permissions = mode.permissions() & ALLPERMS;
  if (type == S_IFDIR) {
    permissions = (permissions & (ACCESSPERMS | S_ISVTX)) | (inherits_group ? S_ISGID : 0);
  } else if ((permissions & S_IXGRP) != 0 && !MayKeepSetgid(caller, inode)) {
    permissions &= ~S_ISGID;
  }
  const bool inherits_acl =
      parent.acls != nullptr && !parent.acls->inherited.empty() && type != S_IFLNK;
  inode.set_mode(type | (permissions & ~(inherits_acl ? 0 : mode.umask() & ACCESSPERMS)));
  if (inherits_acl) InheritAcl(parent.acls->inherited, inode);

  const int64_t now_ns = context.shard().now_ns();
  inode.set_atime_ns(now_ns);
  inode.set_mtime_ns(now_ns);
  inode.set_ctime_ns(now_ns);
  return absl::OkStatus();
}

absl::StatusOr<v1::Blob> AcceptBlob(const OpContext& context, const v1::Blob& offered) {
  if (offered.stores_size() > kMaxListedCopies) return Error(EINVAL, "a blob has too many copies");
  v1::Blob blob;
  blob.set_id_high(offered.id_high());
  blob.set_id_low(offered.id_low());
  blob.set_size(offered.size());
  if (rules::IsLinked(offered)) {
    KFS_ASSIGN_OR_RETURN(const v1::Link link, rules::ParseLink(offered.link()));
    if (link.size() != offered.size())
      return Error(EINVAL, "a blob has another size than its link");
    blob.set_link(offered.link());
    return blob;
  }
  const v1::ClusterMap& map = context.view().map();
  if (offered.stored_at() < map.sweep_floor())
    return Error(ESTALE,
                 "gc has taken this write for abandoned, while its client was out of touch");
  KFS_RETURN_IF_ERROR(AcceptCopies(context, offered, blob));
  return blob;
}

absl::Status AcceptLent(const OpContext& context, v1::Content& content) {
  v1::Blob offered;
  for (v1::Extent& extent : *content.mutable_extents()) {
    if (rules::IsLinked(extent.blob())) continue;
    *offered.mutable_stores() = extent.blob().stores();
    extent.mutable_blob()->clear_stores();
    KFS_RETURN_IF_ERROR(AcceptCopies(context, offered, *extent.mutable_blob()));
  }
  return absl::OkStatus();
}

// As with `cp -a`, only root keeps another's name on it.
absl::Status StartClone(OpContext& context, const Target& target, v1::Inode source) {
  const Caller& caller = context.caller();
  v1::Inode& inode = context.inode();
  inode.Clear();
  KFS_RETURN_IF_ERROR(StartInode(context, target, source.mode() & S_IFMT, {}));
  if ((S_ISCHR(source.mode()) || S_ISBLK(source.mode())) && !caller.is_root()) return Error(EPERM);
  if (caller.is_root()) inode.set_uid(source.uid());
  if (MayKeepSetgid(caller, source)) inode.set_gid(source.gid());
  const bool opened = S_ISDIR(source.mode()) && !caller.is_root();
  const uint32_t lost =
      (inode.uid() == source.uid() ? 0U : S_ISUID) | (MayKeepSetgid(caller, source) ? 0U : S_ISGID);
  inode.set_mode((source.mode() & ~lost) | (opened ? S_IRWXU : 0U));
  if (!source.acl().empty() || !inode.acl().empty())
    inode.set_acl(source.acl().empty() ? "" : AclWithMode(source.acl(), inode.mode()));
  if (S_ISDIR(source.mode())) inode.set_default_acl(source.default_acl());
  for (v1::Xattr& xattr : *source.mutable_xattrs()) {
    if (caller.is_root() || !IsTrustedName(xattr.name())) *inode.add_xattrs() = std::move(xattr);
  }
  inode.set_size(source.size());
  inode.set_rdev(source.rdev());
  inode.set_atime_ns(source.atime_ns());
  inode.set_mtime_ns(source.mtime_ns());
  if (S_ISLNK(source.mode())) inode.set_link_target(source.link_target());
  KFS_RETURN_IF_ERROR(SetContentTag(source.content_tag(), inode));
  if (!S_ISREG(source.mode())) return absl::OkStatus();
  *inode.mutable_content() = std::move(*source.mutable_content());
  return AcceptLent(context, *inode.mutable_content());
}

absl::Status CheckNotSpecial(const v1::Inode& inode) {
  if (S_ISREG(inode.mode()) || S_ISDIR(inode.mode())) return absl::OkStatus();
  return Error(ENXIO, "it is not a regular file");
}

absl::Status SetContentTag(const std::string& tag, v1::Inode& inode) {
  if (tag.size() > kMaxContentTagBytes) return Error(E2BIG, "the content tag is too long");
  if (!tag.empty() || !inode.content_tag().empty()) inode.set_content_tag(tag);
  return absl::OkStatus();
}

void MarkWritten(OpContext& context) {
  v1::Inode& inode = context.inode();
  inode.set_mtime_ns(context.shard().now_ns());
  inode.set_ctime_ns(context.shard().now_ns());
  inode.clear_content_tag();
  if (!context.caller().is_root()) DropPrivileges(context.caller(), inode);
}

absl::Status Resize(OpContext& context, uint64_t size) {
  if (size > kMaxFileBytes) return Error(EFBIG);
  v1::Inode& inode = context.inode();
  KFS_RETURN_IF_ERROR(context.shard().LoadContent(inode));
  ContentEditor editor(*inode.mutable_content());
  editor.CutAt(size);
  KFS_ASSIGN_OR_RETURN(const auto dropped, editor.Finish());
  context.shard().Discard(dropped, context.shard().now_ns());
  inode.set_size(size);
  MarkWritten(context);
  return absl::OkStatus();
}

absl::Status ChangeAttributes(OpContext& context, const v1::SetAttrOp& change) {
  const Caller& caller = context.caller();
  v1::Inode& inode = context.inode();
  const int64_t now_ns = context.shard().now_ns();
  if (change.has_quota()) {
    inode.set_quota(change.quota());
    return absl::OkStatus();
  }
  if (change.has_uid() || change.has_gid()) KFS_RETURN_IF_ERROR(ChangeOwner(caller, change, inode));
  if (change.has_permissions())
    KFS_RETURN_IF_ERROR(ChangeMode(caller, change.permissions(), inode));
  if (change.touch() || change.has_atime_ns() || change.has_mtime_ns()) {
    KFS_RETURN_IF_ERROR(ChangeTimes(caller, change, now_ns, inode));
  }
  if (change.has_content_tag()) {
    KFS_RETURN_IF_ERROR(CheckAccess(caller, rules::NodeOf(inode), W_OK));
    KFS_RETURN_IF_ERROR(SetContentTag(change.content_tag(), inode));
  }
  if (change.has_xattr()) KFS_RETURN_IF_ERROR(ChangeXattr(caller, change.xattr(), inode));
  inode.set_ctime_ns(now_ns);
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
