// An MNode's tables. docs/formats.md gives their keys and values.
#ifndef KESTRELFS_SERVER_NAMESPACE_TABLES_H_
#define KESTRELFS_SERVER_NAMESPACE_TABLES_H_

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/codec.h"
#include "common/base/path.h"
#include "common/kv/database.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::server {

inline constexpr kv::Table kEntries{1};
inline constexpr kv::Table kContents{2};
inline constexpr kv::Table kDeltas{3};
inline constexpr kv::Table kDepartures{4};
inline constexpr kv::Table kGarbage{5};
inline constexpr kv::Table kLocks{6};
inline constexpr kv::Table kReceipts{7};
inline constexpr kv::Table kFileLocks{8};
inline constexpr kv::Table kQuotas{9};
inline constexpr kv::Table kVersions{10};
inline constexpr kv::Table kDeltaVersions{11};
inline constexpr kv::Table kHolders{12};
inline constexpr kv::Table kPlaces{13};
inline constexpr kv::Table kLedgers{14};
inline constexpr kv::Table kHandovers{15};
inline constexpr kv::Table kArrivals{16};
inline constexpr kv::Table kRepairQueue{17};

inline std::vector<std::string> TableNames() {
  return {"entries",  "contents",   "deltas",    "departures", "garbage",        "locks",
          "receipts", "file_locks", "quotas",    "versions",   "delta_versions", "holders",
          "places",   "ledgers",    "handovers", "arrivals",   "repair_queue"};
}

inline kv::Table TableOf(v1::ScanOp::Table table) {
  if (table == v1::ScanOp::DEPARTURES) return kDepartures;
  if (table == v1::ScanOp::DELTAS) return kDeltas;
  if (table == v1::ScanOp::GARBAGE) return kGarbage;
  if (table == v1::ScanOp::RECEIPTS) return kReceipts;
  if (table == v1::ScanOp::FILE_LOCKS) return kFileLocks;
  if (table == v1::ScanOp::VERSIONS) return kVersions;
  if (table == v1::ScanOp::DELTA_VERSIONS) return kDeltaVersions;
  if (table == v1::ScanOp::LEDGERS) return kLedgers;
  return table == v1::ScanOp::QUOTAS ? kQuotas : kEntries;
}

// In kv::kMeta.
inline constexpr std::string_view kMapKey = "map";
inline constexpr std::string_view kNextInodeKey = "next_inode";
inline constexpr std::string_view kPinnedCountKey = "pinned/";  // And the pin's number.
inline constexpr std::string_view kRepairKey = "repair";
inline constexpr std::string_view kQueueRepairKey = "repair_queue";
inline constexpr std::string_view kSpreadKey = "spread";
inline constexpr std::string_view kHeldBytesKey = "held/";  // And the snapshot's number.
inline constexpr std::string_view kPlacesWholeKey = "places_whole";

// They sort as the entries do.
inline constexpr size_t kDepartureSuffixBytes = 1 + sizeof(uint64_t);
inline std::string DepartureKey(KeyView key, uint64_t inode_id) {
  return key.Encode() + '\0' + EncodeU64(inode_id);
}

inline std::string VersionKey(KeyView key, uint64_t until) { return DepartureKey(key, until); }
// The key of the entry that a departure or a version is of.
inline KeyView EntryKeyIn(std::string_view key) {
  return KeyView::Decode(key.substr(0, key.size() - std::min(key.size(), kDepartureSuffixBytes)));
}
inline uint64_t UntilIn(std::string_view key) {
  return Decoder(key.substr(key.size() - std::min(key.size(), sizeof(uint64_t)))).U64();
}

// Whether the inode has a record in kContents.
inline bool IsContentApart(const v1::Inode& inode) {
  return inode.content_apart() || inode.has_head_tail();
}

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_TABLES_H_
