#include <google/protobuf/io/coded_stream.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/limits.h"
#include "common/kv/record.h"
#include "common/rules/records.h"
#include "server/namespace/tables.h"
#include "server/ops/ops.h"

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
void AddItem(std::string_view key, std::string_view value, bool with_inode, v1::Inode& scratch,
             v1::Listing& listing) {
  v1::Listing::Item& item = *listing.add_items();
  const std::string_view name = KeyView::Decode(key).name;
  item.set_name(name.data(), name.size());
  const std::optional<std::string_view> body = kv::RecordBody(key, value);
  if (!body || (!with_inode && SetIdAndType(*body, item))) return;
  if (!scratch.ParseFromArray(body->data(), static_cast<int>(body->size()))) return;
  item.set_id(scratch.id());
  item.set_type(scratch.mode() & S_IFMT);
  if (!with_inode) return;
  scratch.clear_content();
  scratch.clear_apart();
  rules::Abridge(scratch);
  *item.mutable_inode() = scratch;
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
  KFS_RETURN_IF_ERROR(context.AwaitLocksUnder(directory.id));

  v1::Listing& listing = *context.result().mutable_listing();
  listing.set_directory(directory.id);
  context.result().set_groups(context.view().groups());
  listing.set_placement_version(context.view().map().placement_version());
  if (const auto pin = context.view().placement().PinOf(directory.id))
    listing.set_whole(pin->group == context.group() && !context.view().map().has_migration());
  if (list.unlink_files_of() == directory.id) {
    KFS_ASSIGN_OR_RETURN(const bool unlinking, UnlinkFiles(context, directory));
    listing.set_unlinking(unlinking);
    if (unlinking) return absl::OkStatus();
  }
  if (list.brief()) {
    v1::Delta& delta = *context.result().mutable_delta();
    KFS_RETURN_IF_ERROR(context.shard().GetDelta(directory.id, delta).status());
    if (delta.subdirectories() == 0 && delta.stubs() == 0) return absl::OkStatus();
  }
  const size_t limit =
      list.limit() == 0 ? kMaxPageItems : std::min<size_t>(list.limit(), kMaxPageItems);
  size_t bytes = 0;
  v1::Inode scratch;
  const std::string first = KeyView{directory.id, list.after()}.Encode() + '\0';
  auto add = [&](std::string_view key, std::string_view value) {
    listing.set_more(static_cast<size_t>(listing.items_size()) == limit ||
                     bytes >= kMessageTargetBytes);
    if (listing.more()) return false;
    AddItem(key, value, list.with_inodes(), scratch, listing);
    bytes += key.size() + value.size();
    return true;
  };
  context.shard().txn().Scan(kEntries, first, add, EncodeU64(directory.id));
  return absl::OkStatus();
}

}  // namespace kestrelfs::server::ops
