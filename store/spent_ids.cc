#include "store/spent_ids.h"

#include <utility>
#include <vector>

#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/kv/record.h"
#include "common/security/channel_credentials.h"
#include "proto/disk.pb.h"

namespace kestrelfs::store {

namespace {

// The upper half, and the top of the lower, whose count starts at random. The half alone has only
// 32 random bits, which a user's many clients would come to repeat.
constexpr size_t kWriterBytes = 11;

}  // namespace

bool SpentIds::SameWriter(const BlobId& a, const BlobId& b) {
  return a.Encode().starts_with(b.Encode().substr(0, kWriterBytes));
}

bool SpentIds::IsOld(std::string_view key, std::string_view value) const {
  v1::Counter deleted_ns;
  return kv::ParseRecord(key, value, deleted_ns).ok() &&
         std::cmp_less(deleted_ns.value(), now_ns_ - Duration(kReceiptLifetime).count());
}

bool SpentIds::Contains(const BlobId& id) {
  const std::string wanted = id.Encode();
  const std::string writer = wanted.substr(0, kWriterBytes);
  bool spent = false;
  auto judge = [&](std::string_view key, std::string_view value) {
    spent = key == wanted || IsOld(key, value);
    return false;
  };
  txn_.Scan(table_, wanted, judge, writer);
  return spent;
}

void SpentIds::Add(const BlobId& id) {
  if (id.owner() == security::kAdminBlobOwner) return;
  if (Contains(id)) return;  // A young record would hide the old one above it.
  v1::Counter deleted_ns;
  deleted_ns.set_value(now_ns_);
  kv::PutRecord(txn_, table_, id.Encode(), deleted_ns);
}

std::optional<BlobId> SpentIds::FindCover(const BlobId& id) {
  const std::string wanted = id.Encode();
  std::optional<BlobId> cover;
  auto judge = [&](std::string_view key, std::string_view value) {
    if (IsOld(key, value)) cover = BlobId::Decode(key);
    return false;
  };
  txn_.Scan(table_, wanted, judge, wanted.substr(0, kWriterBytes));
  return cover;
}

void SpentIds::AddCover(const BlobId& id) {
  const bool known = FindCover(id).has_value();
  const std::string cover = id.Encode();
  const std::string writer = cover.substr(0, kWriterBytes);
  // A young record among these would hide the cover, even one that is here already.
  std::vector<std::string> covered;
  auto collect = [&](std::string_view key, std::string_view) {
    if (key < cover) covered.emplace_back(key);
    return key < cover;
  };
  txn_.Scan(table_, writer, collect, writer);
  for (const std::string& key : covered) txn_.Delete(table_, key);
  if (!known) kv::PutRecord(txn_, table_, cover, v1::Counter());
}

void SpentIds::Fold(std::string& cursor) {
  std::vector<std::string> covered;
  std::string previous;
  size_t visited = 0;
  txn_.Scan(table_, std::exchange(cursor, {}), [&](std::string_view key, std::string_view value) {
    if (previous.starts_with(key.substr(0, kWriterBytes)) && IsOld(key, value))
      covered.push_back(previous);
    previous = key;
    if (++visited == kMaxPageItems) cursor = key;
    return cursor.empty();
  });
  for (const std::string& key : covered) txn_.Delete(table_, key);
}

}  // namespace kestrelfs::store
