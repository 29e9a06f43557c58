#include "server/ops/snapshot_view.h"

namespace kestrelfs::server {

v1::Inode SnapshotsDirectory(const v1::Catalog& catalog) {
  v1::Inode inode;
  inode.set_id(kSnapshotsId);
  inode.set_mode(kSnapshotsMode);
  const int64_t time_ns = catalog.snapshots().empty() ? 0 : catalog.snapshots().rbegin()->time_ns();
  inode.set_atime_ns(time_ns);
  inode.set_mtime_ns(time_ns);
  inode.set_ctime_ns(time_ns);
  return inode;
}

void ShowInode(const v1::Snapshot& snapshot, v1::Inode& inode) {
  if (inode.id() == snapshot.top().id() && !snapshot.gates().empty()) inode.set_gated(true);
  inode.set_id(FlipId(snapshot.number(), inode.id()));
  inode.set_snapshot(snapshot.number());
}

absl::StatusOr<v1::Delta> ShareOfDirectory(OpContext& context, const v1::Snapshot* snapshot,
                                           uint64_t directory) {
  const rpc::ClusterView& view = context.view();
  v1::Delta delta;
  if (directory == kSnapshotsId) {
    delta.set_children(context.group() == 0 ? view.catalog().snapshots_size() : 0);
    delta.set_subdirectories(delta.children());
    return delta;
  }
  if (snapshot == nullptr) {
    KFS_RETURN_IF_ERROR(context.shard().GetDelta(directory, delta).status());
    return delta;
  }
  // The groups that leave are handing their parts on.
  const v1::Migration& migration = view.map().migration();
  if (rules::ViewOf(migration.moved_below()) == rules::kEndOfKeys && !migration.closing() &&
      migration.groups() < view.groups()) {
    return context.AwaitNextMap();
  }
  return context.shard().GetDeltaAt(snapshot->number(), FlipId(snapshot->number(), directory));
}

v1::Listing& StartListing(OpContext& context, uint64_t directory) {
  v1::Listing& listing = *context.result().mutable_listing();
  listing.set_directory(directory);
  listing.set_placement_version(context.view().map().placement_version());
  context.result().set_groups(context.view().groups());
  return listing;
}

void AddItem(std::string_view name, v1::Inode* inode, const v1::Snapshot* snapshot, bool with_inode,
             v1::Listing& listing) {
  v1::Listing::Item& item = *listing.add_items();
  item.set_name(name.data(), name.size());
  if (inode == nullptr) return;
  if (snapshot != nullptr) ShowInode(*snapshot, *inode);
  item.set_id(inode->id());
  item.set_type(inode->mode() & S_IFMT);
  if (!with_inode) return;
  inode->clear_content();
  inode->clear_apart();
  rules::Abridge(*inode);
  *item.mutable_inode() = *inode;
}

}  // namespace kestrelfs::server
