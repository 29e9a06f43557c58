#include "server/namespace/history.h"

#include <sys/stat.h>

#include <vector>

#include "common/base/codec.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/kv/record.h"
#include "common/rules/records.h"
#include "proto/disk.pb.h"
#include "server/namespace/tables.h"

namespace kestrelfs::server {

namespace {

kv::Table TableFor(const v1::Version& version) {
  return version.has_inode() ? kVersions : kDeltaVersions;
}

std::string KeyFor(const v1::Version& version) {
  return VersionKey(rules::ViewOf(version.key()), version.until());
}

// Above the entry with that name and all its versions, and below all later ones.
std::string KeyPast(uint64_t directory, std::string_view name) {
  return KeyView{directory, name}.Encode() + '\1';
}

void PutMark(kv::Transaction& txn, kv::Table table, std::string_view key) {
  kv::PutRecord(txn, table, key, v1::Counter());
}

}  // namespace

std::string History::Filing::Encode() const {
  std::string encoded = EncodeU64(holder);
  encoded += static_cast<char>(table.index);
  encoded += key;
  return encoded;
}

History::Filing History::Filing::Decode(std::string_view encoded) {
  Decoder in(encoded);
  const uint64_t holder = in.U64();
  const bool of_entry = in.rest().starts_with(static_cast<char>(kVersions.index));
  return {holder, of_entry ? kVersions : kDeltaVersions,
          in.rest().substr(in.rest().empty() ? 0 : 1)};
}

void History::Add(const v1::Version& version) {
  const std::string key = KeyFor(version);
  kv::PutRecord(txn_, TableFor(version), key, version);
  PutMark(txn_, kHolders, Filing{kQueue, TableFor(version), key}.Encode());
  if (S_ISDIR(version.inode().mode()))
    SetPlace(version.inode().id(), rules::ViewOf(version.key()), version.until(), true);
}

void History::Adopt(v1::Version version) {
  Drop(version);
  version.clear_holder();
  version.clear_held_bytes();
  Add(version);
}

void History::Rewrite(const v1::Version& version) {
  kv::PutRecord(txn_, TableFor(version), KeyFor(version), version);
}

void History::Drop(const v1::Version& version) {
  const kv::Table table = TableFor(version);
  const std::string key = KeyFor(version);
  if (v1::Version stored; kv::GetRecord(txn_, table, key, stored).value_or(false)) {
    Count(stored, -1);
    txn_.Delete(kHolders, Filing{stored.holder(), table, key}.Encode());
  }
  txn_.Delete(table, key);
  if (S_ISDIR(version.inode().mode()))
    SetPlace(version.inode().id(), rules::ViewOf(version.key()), version.until(), false);
}

void History::File(v1::Version& version, uint64_t holder, uint64_t held_bytes) {
  if (holder == version.holder() && held_bytes == version.held_bytes()) return;
  const std::string key = KeyFor(version);
  Count(version, -1);
  txn_.Delete(kHolders, Filing{version.holder(), TableFor(version), key}.Encode());
  version.set_holder(holder);
  version.set_held_bytes(held_bytes);
  Count(version, 1);
  PutMark(txn_, kHolders, Filing{holder, TableFor(version), key}.Encode());
  Rewrite(version);
}

void History::Count(const v1::Version& version, int sign) {
  if (version.held_bytes() == 0) return;
  const int64_t change = sign * static_cast<int64_t>(version.held_bytes());
  quotas_.ChargeHeld(version.inode().quota(), change);
  const std::string key = Cat(kHeldBytesKey, EncodeU64(version.holder()));
  v1::Counter sum;
  kv::GetRecord(txn_, kv::kMeta, key, sum).IgnoreError();  // It is only ever shown.
  sum.set_value(std::max<int64_t>(static_cast<int64_t>(sum.value()) + change, 0));
  sum.value() == 0 ? txn_.Delete(kv::kMeta, key) : kv::PutRecord(txn_, kv::kMeta, key, sum);
}

std::map<uint64_t, uint64_t> History::HeldBytes() {
  std::map<uint64_t, uint64_t> sums;
  auto add = [&](std::string_view key, std::string_view value) {
    if (v1::Counter sum; kv::ParseRecord(key, value, sum).ok()) sums[UntilIn(key)] = sum.value();
    return true;
  };
  txn_.Scan(kv::kMeta, kHeldBytesKey, add, kHeldBytesKey);
  return sums;
}

void History::Requeue(KeyView key, uint64_t until) {
  PutMark(txn_, kHolders, Filing{kQueue, kVersions, VersionKey(key, until)}.Encode());
}

absl::StatusOr<bool> History::FindFrom(KeyView key, uint64_t until, v1::Version& version) {
  const std::string first = VersionKey(key, until);
  absl::StatusOr<bool> found = false;
  auto take = [&](std::string_view stored, std::string_view value) {
    const absl::Status status = kv::ParseRecord(stored, value, version);
    found = status.ok() ? absl::StatusOr<bool>(true) : status;
    return false;
  };
  txn_.Scan(kVersions, first, take, std::string_view(first).substr(0, first.size() - sizeof until));
  KFS_RETURN_IF_ERROR(txn_.status());
  return found;
}

// A scan cannot be paused, so it merges a run of entries at a time with the versions among them.
std::optional<std::string> History::ScanAt(uint64_t directory, uint64_t snapshot,
                                           std::string_view after, Visitor visit, size_t most) {
  constexpr size_t kRun = 256;
  const std::string prefix = EncodeU64(directory);
  std::vector<std::pair<std::string_view, std::string_view>> live;
  v1::Inode inode;
  v1::Version version;
  std::string_view shown;  // The last name that a version has settled.
  bool going = true;
  for (std::string from = KeyPast(directory, after);;) {
    live.clear();
    auto collect = [&](std::string_view key, std::string_view value) {
      live.emplace_back(key, value);
      return live.size() < kRun;
    };
    txn_.Scan(kEntries, from, collect, prefix);
    const bool last = live.size() < kRun;
    auto next = live.begin();
    auto visit_live_below = [&](std::optional<std::string_view> end) {
      for (; going && next != live.end(); ++next) {
        const std::string_view name = KeyView::Decode(next->first).name;
        if (end && name >= *end) break;
        if (name == shown) continue;
        const bool sound = kv::ParseRecord(next->first, next->second, inode).ok();
        if (!sound || inode.since() < snapshot) going = visit(name, sound ? &inode : nullptr);
      }
    };
    auto merge = [&](std::string_view key, std::string_view value) {
      const std::string_view name = EntryKeyIn(key).name;
      if (!last && name > KeyView::Decode(live.back().first).name) return false;
      if (name == shown || UntilIn(key) < snapshot) return true;
      visit_live_below(name);
      shown = name;
      const bool sound = going && kv::ParseRecord(key, value, version).ok();
      if (going && (!sound || SinceOf(version) < snapshot))
        going = visit(name, sound ? version.mutable_inode() : nullptr);
      return going;
    };
    txn_.Scan(kVersions, from, merge, prefix);
    visit_live_below(std::nullopt);
    if (last || !going) break;
    const std::string_view reached = KeyView::Decode(live.back().first).name;
    if (most <= kRun) return std::string(reached);
    most -= kRun;
    from = KeyPast(directory, reached);
  }
  return std::nullopt;
}

bool History::HasVersionsUnder(uint64_t directory) {
  bool found = false;
  const std::string prefix = EncodeU64(directory);
  auto note = [&](std::string_view, std::string_view) { return !(found = true); };
  txn_.Scan(kVersions, prefix, note, prefix);
  return found;
}

void History::SetPlace(uint64_t directory, KeyView key, uint64_t until, bool present) {
  const std::string row = EncodeU64(directory) + VersionKey(key, until);
  present ? PutMark(txn_, kPlaces, row) : txn_.Delete(kPlaces, row);
}

void History::AddPlacesOf(uint64_t directory,
                          google::protobuf::RepeatedPtrField<v1::Place>& places) {
  const std::string prefix = EncodeU64(directory);
  auto add = [&](std::string_view row, std::string_view) {
    row.remove_prefix(prefix.size());
    v1::Version version;
    const absl::StatusOr<bool> found =
        UntilIn(row) == 0
            ? kv::GetRecord(txn_, kEntries, EntryKeyIn(row).Encode(), *version.mutable_inode())
            : kv::GetRecord(txn_, kVersions, row, version);
    if (found.ok() && version.inode().id() != directory) return true;
    v1::Place& place = *places.Add();
    place.set_directory(directory);
    place.set_parent(EntryKeyIn(row).parent);
    place.set_since(found.ok() ? SinceOf(version) : 0);
    place.set_until(UntilIn(row) == 0 ? UINT64_MAX : UntilIn(row));
    place.set_unknown(!found.ok());
    return true;
  };
  txn_.Scan(kPlaces, prefix, add, prefix);
}

}  // namespace kestrelfs::server
