#ifndef KESTRELFS_STORE_BUCKET_CATALOG_H_
#define KESTRELFS_STORE_BUCKET_CATALOG_H_

#include <atomic>
#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/time.h"
#include "common/kv/database.h"
#include "store/bucket/pack.h"

namespace kestrelfs::store {

// A blob's bytes in one pack.
struct Copy {
  BlobId id;
  PackName pack;
  uint64_t offset = 0;
  uint32_t size = 0;
  uint32_t stored_at = 0;
};

// Where the blobs are in the bucket, in a database on the local disk. It holds only what the packs'
// own tables say, so it can be made again from them. The Bucket owns it. Thread-safe.
class Catalog {
 public:
  struct Totals {
    uint64_t copies = 0;
    uint64_t bytes = 0;
    uint64_t live_bytes = 0;
  };
  using Heads = std::vector<std::pair<PackName, PackHead>>;

  static absl::StatusOr<std::unique_ptr<Catalog>> Open(const Clock& clock, const kv::Home& home,
                                                       uint32_t store);

  // In the order of their names. Those that it has are passed over.
  absl::Status Add(const Heads& packs);
  // For a pack that is gone from the bucket. With `keep_last_copies`, those stay, to tell of the
  // loss.
  absl::Status Forget(const PackName& name, bool keep_last_copies);

  absl::StatusOr<bool> Has(const PackName& name);
  // In step with the ids. The newest comes first.
  absl::StatusOr<std::vector<std::vector<Copy>>> Find(std::span<const BlobId> ids);
  // In the order of their ids, from `first` on.
  absl::StatusOr<std::vector<Copy>> List(const BlobId& first, size_t limit);
  absl::StatusOr<std::vector<Copy>> LiveCopiesIn(const PackName& name);
  absl::Status ForEachPack(absl::FunctionRef<bool(const PackName&, const v1::PackRecord&)> visit);
  absl::StatusOr<Totals> Sum();

  // Whether a user's blob has been deleted under any of these ids; see SpentIds.
  absl::StatusOr<bool> AnySpent(std::span<const BlobId> ids);
  // Lists ids that are spent in `table`, as briefly as it can.
  absl::Status ListSpent(const std::set<BlobId>& ids, const std::set<BlobId>& covers,
                         v1::PackTable& table);
  // See SpentIds::Fold.
  absl::Status FoldSpentIds(std::string& cursor);

  // When a listing began whose packs it has all taken in, in milliseconds since 1970, or 0.
  absl::StatusOr<int64_t> ListedAt();
  absl::Status SetListedAt(int64_t time_ms);

  // Grows with each change.
  uint64_t changes() const { return changes_; }

 private:
  Catalog(const Clock& clock, std::unique_ptr<kv::Database> database)
      : clock_(clock), database_(std::move(database)) {}

  const Clock& clock_;
  const std::unique_ptr<kv::Database> database_;
  std::atomic<uint64_t> changes_ = 1;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_BUCKET_CATALOG_H_
