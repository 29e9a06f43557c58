#include "server/namespace/shard.h"

#include <sys/stat.h>

#include <algorithm>

#include "common/base/limits.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/kv/record.h"
#include "common/rules/links.h"
#include "common/rules/placement.h"
#include "common/rules/records.h"
#include "common/rules/usage.h"
#include "proto/disk.pb.h"
#include "server/namespace/repair_mark.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

// Each group numbers inodes in a range of its own.
constexpr int kInodeCounterBits = 48;

// A file of 4 KiB would otherwise take 8 KiB of the disk.
constexpr size_t kMaxTailBytes = 32;

// A short list of extents stays in the inode, which spares a small file a second lookup. Bytes
// never do: they would thin out the pages that stat and readdir go through.
bool FitsInInode(const v1::Content& content) {
  return content.head().empty() && content.extents_size() <= 2;
}

uint64_t CoveredBytes(const v1::Content& content) {
  const uint64_t head = content.head().size();
  uint64_t bytes = head;
  for (const v1::Extent& extent : content.extents()) {
    const uint64_t end = extent.offset() + extent.length();
    bytes += end - std::clamp(head, extent.offset(), end);
  }
  return bytes;
}

uint64_t LinkedBytes(const v1::Content& content) {
  uint64_t bytes = 0;
  for (const v1::Extent& extent : content.extents())
    bytes += rules::IsLinked(extent.blob()) ? extent.length() : 0;
  return bytes;
}

v1::Delta ShareOf(const v1::Inode& inode, int sign) {
  v1::Delta share;
  share.set_children(sign);
  if (S_ISDIR(inode.mode())) share.set_subdirectories(sign);
  if (inode.stub()) share.set_stubs(sign);
  if (S_ISREG(inode.mode()) && !inode.stub()) share.set_files(sign);
  if (S_ISREG(inode.mode())) share.set_bytes(sign * static_cast<int64_t>(inode.size()));
  return share;
}

void Add(const v1::Delta& change, v1::Delta& delta) {
  delta.set_children(delta.children() + change.children());
  delta.set_subdirectories(delta.subdirectories() + change.subdirectories());
  delta.set_files(delta.files() + change.files());
  delta.set_stubs(delta.stubs() + change.stubs());
  // Sparse files can add up to more than 63 bits. Wrapping keeps the sum exact once they are gone.
  delta.set_bytes(static_cast<int64_t>(static_cast<uint64_t>(delta.bytes()) + change.bytes()));
  delta.set_mtime_ns(std::max(delta.mtime_ns(), change.mtime_ns()));
}

}  // namespace

Shard::Shard(kv::Transaction& txn, uint32_t group, int64_t now_ns, uint64_t seed)
    : txn_(txn),
      group_(group),
      now_ns_(now_ns),
      may_have_locks_(txn.MayHaveAny(kLocks)),
      seed_(seed) {}

absl::StatusOr<bool> Shard::Get(KeyView key, v1::Inode& inode) {
  return kv::GetRecord(txn_, kEntries, key.Encode(), inode);
}

absl::Status Shard::LoadContent(v1::Inode& inode) {
  if (inode.has_content()) return absl::OkStatus();
  v1::Content& content = *inode.mutable_content();
  if (!IsContentApart(inode)) return absl::OkStatus();
  const std::string& tail = inode.head_tail();
  if (!tail.empty()) content.mutable_head()->reserve(kMaxHeadBytes);
  KFS_ASSIGN_OR_RETURN(const bool found,
                       kv::GetRecord(txn_, kContents, EncodeU64(inode.id()), content));
  if (!found) return Error(EIO, "the file's content record is missing");
  if (!tail.empty()) content.mutable_head()->append(tail);
  return absl::OkStatus();
}

bool Shard::HasChildren(uint64_t directory) {
  bool found = false;
  const std::string prefix = EncodeU64(directory);
  auto note = [&](std::string_view, std::string_view) {
    found = true;
    return false;
  };
  txn_.Scan(kEntries, prefix, note, prefix);
  return found;
}

absl::StatusOr<bool> Shard::GetDelta(uint64_t directory, v1::Delta& delta) {
  return kv::GetRecord(txn_, kDeltas, EncodeU64(directory), delta);
}

absl::StatusOr<v1::Delta> Shard::GetDeltaAt(uint64_t snapshot, uint64_t directory) {
  v1::Delta sum;
  KFS_RETURN_IF_ERROR(GetDelta(directory, sum).status());
  if (sum.since() >= snapshot) sum.Clear();
  absl::Status status;
  auto add = [&](std::string_view key, std::string_view value) {
    if (UntilIn(key) < snapshot) return true;
    v1::Version version;
    status = kv::ParseRecord(key, value, version);
    if (SinceOf(version) < snapshot) Add(version.delta(), sum);
    return status.ok();
  };
  const std::string prefix = EncodeU64(directory);
  txn_.Scan(kDeltaVersions, prefix, add, prefix);
  KFS_RETURN_IF_ERROR(status);
  return sum;
}

absl::Status Shard::PreserveDelta(uint64_t directory, v1::Delta& delta) {
  if (delta.since() >= newest_snapshot_ || directory == 0) return absl::OkStatus();
  KFS_ASSIGN_OR_RETURN(const uint64_t next, NextInodeId());
  v1::Version version;
  rules::SetKey({directory, Cat(next >> kInodeCounterBits)}, *version.mutable_key());
  version.set_until(epoch_);
  *version.mutable_delta() = delta;
  history_.Add(version);
  delta.set_since(epoch_);
  return absl::OkStatus();
}

absl::Status Shard::DropDelta(uint64_t directory) {
  if (v1::Delta delta; GetDelta(directory, delta).value_or(false))
    KFS_RETURN_IF_ERROR(PreserveDelta(directory, delta));
  txn_.Delete(kDeltas, EncodeU64(directory));
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Shard::NextInodeId() {
  if (next_inode_) return *next_inode_;
  v1::Counter counter;
  counter.set_value((uint64_t{group_} << kInodeCounterBits) + kRootId + 1);
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn_, kv::kMeta, kNextInodeKey, counter).status());
  return counter.value();
}

absl::StatusOr<uint64_t> Shard::NewInodeId() {
  KFS_ASSIGN_OR_RETURN(const uint64_t id, NextInodeId());
  if (((id + 1) & kPinnedIdBit) != 0) return Error(ENOSPC, "out of inode numbers");
  next_inode_ = id + 1;
  return id;
}

absl::StatusOr<uint64_t> Shard::NewPinnedId(uint32_t pin) {
  const std::string key = Cat(kPinnedCountKey, pin);
  v1::Counter count;
  KFS_RETURN_IF_ERROR(kv::GetRecord(txn_, kv::kMeta, key, count).status());
  count.set_value(count.value() + 1);
  if (count.value() >> kPinnedCountBits != 0) return NewInodeId();
  kv::PutRecord(txn_, kv::kMeta, key, count);
  KFS_ASSIGN_OR_RETURN(const uint64_t next, NextInodeId());
  return (next >> kInodeCounterBits << kInodeCounterBits) | kPinnedIdBit |
         uint64_t{pin} << kPinnedCountBits | count.value();
}

absl::Status Shard::UseIdRange(uint32_t range) {
  KFS_ASSIGN_OR_RETURN(const uint64_t id, NextInodeId());
  next_inode_ = std::max(id, uint64_t{range} << kInodeCounterBits);
  return absl::OkStatus();
}

void Shard::Flush() {
  quotas_.Flush();
  if (!next_inode_) return;
  v1::Counter counter;
  counter.set_value(*next_inode_);
  kv::PutRecord(txn_, kv::kMeta, kNextInodeKey, counter);
}

// `record` is `inode`, or contains it.
void Shard::Store(kv::Table table, std::string_view key, const kv::Message& record,
                  v1::Inode& inode) {
  if (!inode.has_content()) return kv::PutRecord(txn_, table, key, record);
  if (lacks_copies_)
    QueueForRepair(txn_, table.index == kEntries.index ? KeyView::Decode(key) : EntryKeyIn(key));
  inode.set_holes(inode.size() - std::min(inode.size(), CoveredBytes(inode.content())));
  inode.set_linked_bytes(LinkedBytes(inode.content()));
  if (FitsInInode(inode.content())) {
    if (IsContentApart(inode)) txn_.Delete(kContents, EncodeU64(inode.id()));
    inode.clear_apart();
    return kv::PutRecord(txn_, table, key, record);
  }
  v1::Content* const content = inode.unsafe_arena_release_content();
  std::string& head = *content->mutable_head();
  const size_t excess = txn_.keeps_first_format() ? 0 : kv::BytesPastPage(*content);
  const size_t kept = head.size() - (excess <= std::min(kMaxTailBytes, head.size()) ? excess : 0);
  kept < head.size() ? inode.set_head_tail(head.substr(kept)) : inode.set_content_apart(true);
  head.resize(kept);
  kv::PutRecord(txn_, kContents, EncodeU64(inode.id()), *content);
  head += inode.head_tail();
  kv::PutRecord(txn_, table, key, record);
  inode.unsafe_arena_set_allocated_content(content);
}

absl::Status Shard::CountEntry(uint64_t directory, const v1::Inode& inode, int sign, Stamp stamp) {
  quotas_.Charge(inode.quota(), rules::UsageOf(inode), sign);
  v1::Delta change = ShareOf(inode, sign);
  if (stamp == Stamp::kTouchParent) change.set_mtime_ns(stamp_ns_ != 0 ? stamp_ns_ : now_ns_);
  if (gathered_ == nullptr) return AddToDelta(directory, change);
  Add(change, *gathered_);
  return absl::OkStatus();
}

absl::Status Shard::InsertMany(uint64_t directory, absl::FunctionRef<absl::Status()> insert) {
  v1::Delta sum;
  gathered_ = &sum;
  const absl::Status status = insert();
  gathered_ = nullptr;
  return status.ok() && sum.children() > 0 ? AddToDelta(directory, sum) : status;
}

absl::Status Shard::AddToDelta(uint64_t directory, const v1::Delta& change) {
  v1::Delta delta;
  if (const absl::StatusOr<bool> found = GetDelta(directory, delta); found.ok()) {
    if (*found) KFS_RETURN_IF_ERROR(PreserveDelta(directory, delta));
    if (!*found) delta.set_since(epoch_);
    // The time must tell that there was a change, even by a clock that is behind.
    if (stamp_ns_ != 0 && change.mtime_ns() != 0) delta.set_mtime_ns(delta.mtime_ns() + 1);
    Add(change, delta);
  } else {
    // Failing would leave a decided transaction unable to finish, over a record that is derived.
    KFS_RETURN_IF_ERROR(txn_.status());
    Log(Cat("mnode ", group_, " rebuilds the damaged delta record of directory ", directory));
    delta = Recount(directory);
  }
  kv::PutRecord(txn_, kDeltas, EncodeU64(directory), delta);
  return absl::OkStatus();
}

v1::Delta Shard::Recount(uint64_t directory) {
  v1::Delta delta;
  delta.set_mtime_ns(now_ns_);
  delta.set_since(epoch_);
  txn_.Scan(kEntries, EncodeU64(directory), [&](std::string_view key, std::string_view value) {
    if (KeyView::Decode(key).parent != directory) return false;
    v1::Inode inode;
    kv::ParseRecord(key, value, inode).IgnoreError();  // A damaged entry is still a child.
    Add(ShareOf(inode, 1), delta);
    return true;
  });
  return delta;
}

absl::Status Shard::Place(KeyView key, v1::Inode& inode, Stamp stamp) {
  Store(kEntries, key.Encode(), inode, inode);
  if (epoch_ > 0 && S_ISDIR(inode.mode())) history_.SetPlace(inode.id(), key, 0, true);
  return CountEntry(key.parent, inode, 1, stamp);
}

absl::Status Shard::Remove(KeyView key, const v1::Inode& inode, Stamp stamp) {
  txn_.Delete(kEntries, key.Encode());
  if (epoch_ > 0 && S_ISDIR(inode.mode())) history_.SetPlace(inode.id(), key, 0, false);
  NoteChange(key, inode);
  return CountEntry(key.parent, inode, -1, stamp);
}

absl::Status Shard::Insert(KeyView key, v1::Inode& inode, Stamp stamp) {
  inode.set_since(epoch_);
  inode.clear_preserved();
  return Place(key, inode, stamp);
}

absl::Status Shard::Update(KeyView key, uint64_t old_size, v1::Inode& inode) {
  inode.set_version(inode.version() + 1);
  if (inode.unlinked()) {
    if (inode.size() > old_size && inode.quota() != 0) inode.set_counted(true);
    if (txn_.keeps_first_format()) inode.clear_counted();
    v1::Departure departure;
    rules::SetKey(key, *departure.mutable_key());
    departure.set_inode_id(inode.id());
    departure.set_time_ns(now_ns_);
    *departure.mutable_orphan() = inode;
    PutDeparture(departure);
    return absl::OkStatus();
  }
  Store(kEntries, key.Encode(), inode, inode);
  NoteChange(key, inode);
  if (inode.size() == old_size) return absl::OkStatus();
  v1::Delta growth;
  growth.set_bytes(static_cast<int64_t>(inode.size() - old_size));
  quotas_.Charge(inode.quota(), rules::UsageOf(growth.bytes(), 0), 1);
  return AddToDelta(key.parent, growth);
}

absl::Status Shard::Adopt(KeyView key, v1::Inode& inode) {
  v1::Inode old;
  const absl::StatusOr<bool> present = Get(key, old);
  if (present.value_or(false)) KFS_RETURN_IF_ERROR(Drop(key, old, Stamp::kKeepTimes));
  KFS_RETURN_IF_ERROR(Place(key, inode, Stamp::kKeepTimes));
  if (!present.ok()) RebuildDelta(key.parent, /*keep_empty=*/true);
  return absl::OkStatus();
}

void Shard::RebuildDelta(uint64_t directory, bool keep_empty) {
  v1::Delta delta = Recount(directory);
  if (v1::Delta old; GetDelta(directory, old).value_or(false)) {
    delta.set_mtime_ns(old.mtime_ns());
    delta.set_since(old.since());
  }
  if (delta.children() == 0 && !keep_empty) return txn_.Delete(kDeltas, EncodeU64(directory));
  kv::PutRecord(txn_, kDeltas, EncodeU64(directory), delta);
}

void Shard::Requota(const v1::Inode& inode, uint32_t old_quota) {
  if (inode.quota() == old_quota || inode.unlinked()) return;
  quotas_.Charge(old_quota, rules::UsageOf(inode), -1);
  quotas_.Charge(inode.quota(), rules::UsageOf(inode), 1);
}

void Shard::Rewrite(KeyView key, v1::Inode& inode) { Store(kEntries, key.Encode(), inode, inode); }

absl::Status Shard::NoteDirectoryChange(uint64_t directory, int64_t mtime_ns) {
  v1::Delta change;
  change.set_mtime_ns(mtime_ns);
  return AddToDelta(directory, change);
}

absl::Status Shard::Unlink(KeyView key, v1::Inode& inode) {
  KFS_RETURN_IF_ERROR(Remove(key, inode, Stamp::kTouchParent));
  inode.set_unlinked(true);
  inode.set_ctime_ns(now_ns_);
  return Update(key, inode.size(), inode);
}

absl::Status Shard::RenameAway(KeyView key, const v1::Inode& inode, const v1::Key& to) {
  v1::Departure departure;
  rules::SetKey(key, *departure.mutable_key());
  departure.set_inode_id(inode.id());
  departure.set_time_ns(now_ns_);
  *departure.mutable_renamed_to() = to;
  PutDeparture(departure);
  return Drop(key, inode, Stamp::kTouchParent);
}

absl::Status Shard::Drop(KeyView key, const v1::Inode& inode, Stamp stamp) {
  if (IsContentApart(inode)) txn_.Delete(kContents, EncodeU64(inode.id()));
  return Remove(key, inode, stamp);
}

absl::StatusOr<bool> Shard::GetDeparture(KeyView key, uint64_t inode_id, v1::Departure& departure) {
  return kv::GetRecord(txn_, kDepartures, DepartureKey(key, inode_id), departure);
}

// Only an orphan under a quota can have been counted. A damaged record leaves the sum to fsck.
void Shard::UnchargeDeparture(std::string_view key, const v1::Inode& orphan) {
  v1::Departure stored;
  if ((orphan.quota() != 0 || orphan.counted()) &&
      kv::GetRecord(txn_, kDepartures, key, stored).value_or(false))
    quotas_.ChargeOrphan(stored.orphan(), -1);
}

void Shard::PutDeparture(v1::Departure& departure) {
  const std::string key = DepartureKey(rules::ViewOf(departure.key()), departure.inode_id());
  if (!departure.has_orphan()) return kv::PutRecord(txn_, kDepartures, key, departure);
  UnchargeDeparture(key, departure.orphan());
  quotas_.ChargeOrphan(departure.orphan(), 1);
  Store(kDepartures, key, departure, *departure.mutable_orphan());
}

void Shard::DropDeparture(const v1::Departure& departure) {
  const std::string key = DepartureKey(rules::ViewOf(departure.key()), departure.inode_id());
  UnchargeDeparture(key, departure.orphan());
  txn_.Delete(kDepartures, key);
  if (departure.has_orphan()) txn_.Delete(kContents, EncodeU64(departure.inode_id()));
}

void Shard::Discard(const std::vector<v1::Blob>& blobs, int64_t since_ns,
                    const v1::Inode* held_by) {
  if (blobs.empty()) return;
  v1::Garbage garbage;
  garbage.mutable_blobs()->Add(blobs.begin(), blobs.end());
  garbage.set_time_ns(since_ns);
  if (held_by != nullptr) {
    garbage.set_inode_id(held_by->id());
    garbage.set_generation(held_by->generation());
  }
  // A reference is discarded once, so it can name the record.
  std::string key = rules::IdOf(blobs.front()).Encode();
  if (blobs.front().share() != 0) AppendU64(key, blobs.front().share());
  kv::PutRecord(txn_, kGarbage, key, garbage);
}

}  // namespace kestrelfs::server
