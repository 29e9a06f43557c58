// The part of OpContext that tells the live tree from the snapshots.
#include <sys/stat.h>

#include "common/rules/catalog.h"
#include "server/ops/op_context.h"
#include "server/ops/snapshot_view.h"

namespace kestrelfs::server {

absl::StatusOr<const v1::Snapshot*> OpContext::NeedSnapshot(uint64_t number) const {
  const v1::Snapshot* const snapshot = number == 0 ? nullptr : view().FindSnapshot(number);
  if (number != 0 && snapshot == nullptr) return Error(ESTALE, "the snapshot has been deleted");
  return snapshot;
}

// Null if there is no such name.
absl::StatusOr<const v1::Snapshot*> OpContext::EnterSnapshot(KeyView key) {
  entered_ = view().FindSnapshot(key.name);
  if (entered_ != nullptr && key != reached_ && !rules::PassesGates(caller_, *entered_))
    return Error(EACCES);
  return entered_;
}

absl::Status OpContext::FindInCatalog(KeyView key, Node& node) {
  if (key == kSnapshotsKey) {
    node = {kSnapshotsId, kSnapshotsMode};
    return absl::OkStatus();
  }
  KFS_ASSIGN_OR_RETURN(const v1::Snapshot* snapshot, EnterSnapshot(key));
  if (snapshot == nullptr) return Error(ENOENT);
  node = rules::NodeOf(snapshot->top());
  node.id = FlipId(snapshot->number(), node.id);
  return absl::OkStatus();
}

absl::StatusOr<Node> OpContext::FindDirectory(const v1::Handle& handle) {
  KFS_ASSIGN_OR_RETURN(entered_, NeedSnapshot(handle.key().snapshot()));
  reached_ = rules::ViewOf(handle.key());
  // The first release's handles lack the number, and must not pass for those of live directories.
  if (entered_ == nullptr && IsWithinSnapshot(reached_->parent) && view().catalog().shown())
    return Error(ESTALE, "this client is too old to enter the directories of a snapshot");
  return FindBase(*reached_, handle.inode_id());
}

absl::StatusOr<bool> OpContext::ReadKey(const v1::Key& key) {
  KFS_ASSIGN_OR_RETURN(const v1::Snapshot* within, NeedSnapshot(key.snapshot()));
  reached_ = rules::ViewOf(key);
  return Read(*reached_, within);
}

absl::StatusOr<bool> OpContext::Read(KeyView key, const v1::Snapshot* within) {
  inode().Clear();
  found_in_ = nullptr;
  found_until_ = 0;
  read_only_ = within != nullptr || view().IsCatalogKey(key);
  if (!read_only_) {
    KFS_RETURN_IF_ERROR(Claim(key));
    KFS_ASSIGN_OR_RETURN(const bool found, shard().Get(key, inode()));
    if (found && rules::IsMutation(op())) KFS_RETURN_IF_ERROR(shard().Preserve(key, inode()));
    return found;
  }
  if (key == kSnapshotsKey) {
    inode() = SnapshotsDirectory(view().catalog());
    return true;
  }
  if (key.parent == kSnapshotsId) {
    KFS_ASSIGN_OR_RETURN(within, EnterSnapshot(key));
    if (within == nullptr) return false;
  }
  const KeyView stored =
      key.parent == kSnapshotsId ? rules::ViewOf(within->key()) : StoredKey(within->number(), key);
  KFS_RETURN_IF_ERROR(Claim(stored));
  found_in_ = within;
  return shard().GetAt(within->number(), stored, inode(), found_until_);
}

// As on Linux, a name that is taken comes before a file system that is read-only.
absl::Status OpContext::CheckWritable(bool exists) const {
  const v1::OpenOp& open = op().open();
  if (!read_only_ || !(rules::IsMutation(op()) || open.write())) return absl::OkStatus();
  const bool only_creates = op().has_mkdir() || op().has_mknod() || op().has_symlink() ||
                            op().clone().has_node() || (open.create() && open.exclusive());
  if (exists && only_creates) return Error(EEXIST);
  if (op().has_open() && (exists ? !open.write() && !open.truncate() : !open.create()))
    return absl::OkStatus();
  return rules::SnapshotsAreReadOnly();
}

void OpContext::ShowAsInSnapshot() {
  if (found_in_ == nullptr) return;
  if (result_.has_inode()) ShowInode(*found_in_, inode());
  if (result_.has_key()) result_.mutable_key()->set_snapshot(found_in_->number());
}

}  // namespace kestrelfs::server
