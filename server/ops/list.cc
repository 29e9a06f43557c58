#include <google/protobuf/io/coded_stream.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "common/rules/catalog.h"
#include "common/rules/records.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"
#include "server/ops/snapshot_view.h"

namespace kestrelfs::server::ops {

namespace {

// Fields are serialized in the order of their numbers.
static_assert(v1::Inode::kIdFieldNumber == 1 && v1::Inode::kModeFieldNumber == 2);

// Reads the id and the mode of a serialized inode, if they lead it, and parses no further.
bool SetIdAndType(std::string_view inode, v1::Listing::Item& item) {
  google::protobuf::io::CodedInputStream input(reinterpret_cast<const uint8_t*>(inode.data()),
                                               static_cast<int>(inode.size()));
  uint64_t id = 0;
  uint32_t mode = 0;
  if (!input.ExpectTag(v1::Inode::kIdFieldNumber << 3) || !input.ReadVarint64(&id) ||
      !input.ExpectTag(v1::Inode::kModeFieldNumber << 3) || !input.ReadVarint32(&mode)) {
    return false;
  }
  item.set_id(id);
  item.set_type(mode & S_IFMT);
  return true;
}

// A damaged record is listed by name alone, so that the rest of its directory stays readable.
void AddRecord(std::string_view key, std::string_view value, bool with_inode, v1::Inode& scratch,
               v1::Listing& listing) {
  const std::string_view name = KeyView::Decode(key).name;
  const std::optional<std::string_view> body = kv::RecordBody(key, value);
  if (body && !with_inode) {
    v1::Listing::Item& item = *listing.add_items();
    item.set_name(name.data(), name.size());
    if (SetIdAndType(*body, item)) return;
    listing.mutable_items()->RemoveLast();
  }
  const bool sound = body && scratch.ParseFromArray(body->data(), static_cast<int>(body->size()));
  AddItem(name, sound ? &scratch : nullptr, nullptr, with_inode, listing);
}

size_t LimitOf(const v1::ListOp& list) {
  return list.limit() == 0 ? kMaxPageItems : std::min<size_t>(list.limit(), kMaxPageItems);
}

// Notes that there is more, if the page is full.
bool HasRoom(const v1::ListOp& list, size_t bytes, v1::Listing& listing) {
  listing.set_more(static_cast<size_t>(listing.items_size()) == LimitOf(list) ||
                   bytes >= kMessageTargetBytes);
  return !listing.more();
}

// The first group has them all, but for those whose directories the caller could not have reached.
void ListSnapshots(OpContext& context, v1::Listing& listing) {
  const v1::ListOp& list = context.op().list();
  std::map<std::string_view, const v1::Snapshot*> shown;
  for (const v1::Snapshot& snapshot : context.view().catalog().snapshots()) {
    if (context.group() == 0 && !snapshot.pending() && snapshot.name() > list.after() &&
        rules::PassesGates(context.caller(), snapshot))
      shown[snapshot.name()] = &snapshot;
  }
  for (const auto& [name, snapshot] : shown) {
    if (!HasRoom(list, 0, listing)) return;
    v1::Inode top = snapshot->top();
    AddItem(name, &top, snapshot, list.with_inodes(), listing);
  }
}

// Whether this MNode's delta record tells all about its entries of the directory in the snapshot.
absl::StatusOr<bool> IsUnchanged(Shard& shard, uint64_t snapshot, uint64_t directory,
                                 v1::Delta& live) {
  KFS_RETURN_IF_ERROR(shard.GetDelta(directory, live).status());
  return live.since() < snapshot && !shard.history().HasVersionsUnder(directory);
}

absl::Status ListInSnapshot(OpContext& context, const v1::Snapshot& snapshot, uint64_t directory,
                            v1::Listing& listing) {
  const v1::ListOp& list = context.op().list();
  if (v1::Delta live; list.brief()) {
    KFS_ASSIGN_OR_RETURN(const bool unchanged,
                         IsUnchanged(context.shard(), snapshot.number(), directory, live));
    if (unchanged && live.subdirectories() == 0 && live.stubs() == 0) return absl::OkStatus();
  }
  size_t bytes = 0;
  auto add = [&](std::string_view name, v1::Inode* inode) {
    if (!HasRoom(list, bytes, listing)) return false;
    AddItem(name, inode, &snapshot, list.with_inodes(), listing);
    bytes += name.size() + (inode == nullptr ? 0 : inode->link_target().size());
    return true;
  };
  context.shard().history().ScanAt(directory, snapshot.number(), list.after(), add);
  return absl::OkStatus();
}

// Returns whether there may be more. What it passes over is listed, and so gets its own error.
absl::StatusOr<bool> UnlinkFiles(OpContext& context, const Node& directory) {
  std::vector<std::pair<std::string, v1::Inode>> files;
  size_t visited = 0;
  auto collect = [&](std::string_view key, std::string_view value) {
    v1::Inode inode;
    if (kv::ParseRecord(key, value, inode).ok() && !inode.stub() &&
        context.view().Owner(KeyView::Decode(key)) == context.group() &&
        CheckDelete(context.caller(), directory, rules::NodeOf(inode), false).ok()) {
      files.emplace_back(key, std::move(inode));
    }
    return files.size() < kMaxPageItems && ++visited < kMaxScanRecords;
  };
  const std::string prefix = EncodeU64(directory.id);
  context.shard().txn().Scan(kEntries, prefix, collect, prefix);
  size_t unlinked = 0;
  for (auto& [encoded, inode] : files) {
    const KeyView key = KeyView::Decode(encoded);
    KFS_ASSIGN_OR_RETURN(const uint64_t holder, context.shard().LockHolder(key));
    if (holder != 0) continue;
    if (unlinked > 0 && context.shard().txn().bytes_written() > context.run().database.budget())
      return true;
    if (!context.shard().Preserve(key, inode).ok()) continue;
    KFS_RETURN_IF_ERROR(context.shard().Unlink(key, inode));
    ++unlinked;
  }
  return files.size() == kMaxPageItems && unlinked > 0;
}

}  // namespace

absl::Status List(OpContext& context) {
  const v1::ListOp& list = context.op().list();
  if (list.after().size() > kMaxNameBytes) return Error(ENAMETOOLONG);
  Walked walked;
  KFS_RETURN_IF_ERROR(context.Enter(walked));
  const Node& directory = walked.directory();
  KFS_RETURN_IF_ERROR(
      CheckAccess(context.caller(), directory, R_OK | (list.with_inodes() ? X_OK : 0)));
  const v1::Snapshot* const snapshot = context.SnapshotOf(directory.id);
  const uint64_t stored =
      snapshot == nullptr ? directory.id : FlipId(snapshot->number(), directory.id);
  KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(stored));

  v1::Listing& listing = StartListing(context, directory.id);
  if (const auto pin = context.view().placement().PinOf(stored); pin && snapshot == nullptr)
    listing.set_whole(pin->group == context.group() && !context.view().map().has_migration());
  if (list.unlink_files_of() == directory.id) {
    if (snapshot != nullptr || directory.id == kSnapshotsId) return rules::SnapshotsAreReadOnly();
    KFS_ASSIGN_OR_RETURN(const bool unlinking, UnlinkFiles(context, directory));
    listing.set_unlinking(unlinking);
    if (unlinking) return absl::OkStatus();
  }
  if (list.brief()) {
    KFS_ASSIGN_OR_RETURN(*context.result().mutable_delta(),
                         ShareOfDirectory(context, snapshot, directory.id));
  }
  if (snapshot != nullptr) return ListInSnapshot(context, *snapshot, stored, listing);
  if (directory.id == kSnapshotsId) {
    ListSnapshots(context, listing);
    return absl::OkStatus();
  }
  const v1::Delta& delta = context.result().delta();
  if (list.brief() && delta.subdirectories() == 0 && delta.stubs() == 0) return absl::OkStatus();

  size_t bytes = 0;
  v1::Inode scratch;
  const std::string first = KeyView{directory.id, list.after()}.Encode() + '\0';
  auto add = [&](std::string_view key, std::string_view value) {
    if (!HasRoom(list, bytes, listing)) return false;
    AddRecord(key, value, list.with_inodes(), scratch, listing);
    bytes += key.size() + value.size();
    return true;
  };
  context.shard().txn().Scan(kEntries, first, add, EncodeU64(directory.id));
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
