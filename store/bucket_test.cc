#include "store/bucket/bucket.h"

#include <chrono>
#include <memory>
#include <string>
#include <vector>

#include "common/base/limits.h"
#include "common/base/testing.h"
#include "common/threads/scheduler.h"

namespace kestrelfs::store {

namespace {

// A clock that only the test moves. A Bucket asks it for no thread, and never waits on it.
class ManualClock final : public Scheduler {
 public:
  void Advance(Duration time) { elapsed_ += time; }

  Instant Now() const override { return Instant() + elapsed_; }
  int64_t WallNanos() const override { return elapsed_.count(); }
  uint64_t RandomId() override { return ++last_id_; }

 private:
  std::unique_ptr<Thread> Start(std::function<void()>, Policy) override { std::abort(); }
  void SleepUntil(Instant) override { std::abort(); }
  bool Wait(std::condition_variable&, std::mutex&, Instant) override { std::abort(); }
  void Notify(std::condition_variable&, bool) override { std::abort(); }
  bool Acquire(sem_t&, Instant) override { std::abort(); }
  void Release(sem_t&) override { std::abort(); }

  Duration elapsed_ = std::chrono::hours(500'000);  // Since 1970.
  uint64_t last_id_ = 0;
};

// One writer has stored its blobs 10, 20, 30 and 40, and the first three have been deleted.
class SpentIdsInBucket : public ::testing::Test {
 protected:
  static constexpr uint64_t kWriter = uint64_t{1000} << 32 | 1;
  static constexpr uint64_t kOtherWriter = kWriter + 1;

  SpentIdsInBucket() {
    RebuildCatalog();
    std::vector<StoredBlob> blobs;
    for (const uint64_t low : {10, 20, 30, 40}) blobs.push_back(BlobOf({kWriter, low}, "old"));
    testing::Must(bucket_->Write(blobs));
    const std::vector<BlobId> deleted = {{kWriter, 10}, {kWriter, 20}, {kWriter, 30}};
    testing::Must(bucket_->Delete(deleted, UINT32_MAX));
  }

  static StoredBlob BlobOf(const BlobId& id, std::string_view data) {
    const uint32_t crc = BlockCrc(id, 0, {data});
    std::string bytes(reinterpret_cast<const char*>(&crc), sizeof crc);
    bytes += data;
    return {id, static_cast<uint32_t>(data.size()), /*stored_at=*/1, bytes};
  }

  // As a data node does that starts with an empty disk.
  void RebuildCatalog() {
    bucket_ = testing::Must(Bucket::Open(clock_, Cat("file://", folder_ / "bucket"),
                                         {folder_ / Cat("disk-", ++disks_), 1, true},
                                         /*store=*/0, /*shared=*/false));
    testing::Must(bucket_->PrepareChecks());
  }

  std::vector<PackName> Packs() {
    std::vector<PackName> names;
    testing::Must(bucket_->objects().List(PackKeyOf(""), "", [&](const s3::ObjectInfo& info) {
      names.push_back(PackNameOf(info.key));
      return absl::OkStatus();
    }));
    return names;
  }

  // Leaves one pack in the bucket, and gives its table.
  v1::PackTable MergeAll() {
    const std::vector<PackName> retired = Packs();
    testing::Must(bucket_->Merge(retired));
    for (const PackName& name : retired) {
      testing::Must(bucket_->objects().Delete(PackKeyOf(name)));
      testing::Must(bucket_->catalog().Forget(name, /*keep_last_copies=*/false));
    }
    const std::vector<PackName> left = Packs();
    Require(left.size() == 1, "a merge should leave one pack");
    return testing::Must(ReadPackHead(bucket_->objects(), left.front())).table;
  }

  // The errno that a user's put would get.
  int Check(const BlobId& id, std::string_view data) {
    const std::vector<StoredBlob> blobs = {BlobOf(id, data)};
    return ErrorNumber(bucket_->CheckWriteOnce(blobs));
  }

  void ExpectOnlyUsedIdsRefused(const char* when) {
    SCOPED_TRACE(when);
    for (const uint64_t low : {10, 20, 30, 40})
      EXPECT_EQ(Check({kWriter, low}, "new"), EEXIST) << low;
    EXPECT_EQ(Check({kWriter, 40}, "old"), 0);  // A retry.
    EXPECT_EQ(Check({kWriter, 31}, "new"), 0);
    EXPECT_EQ(Check({kWriter, 41}, "new"), 0);
    EXPECT_EQ(Check({kOtherWriter, 10}, "new"), 0);
  }

  testing::TemporaryFolder folder_;
  ManualClock clock_;
  int disks_ = 0;
  std::unique_ptr<Bucket> bucket_;
};

TEST_F(SpentIdsInBucket, SurviveMergesAndARebuiltCatalog) {
  ExpectOnlyUsedIdsRefused("as marks");
  RebuildCatalog();
  ExpectOnlyUsedIdsRefused("as marks, in a new catalog");
  for (int round = 0; round < 2; ++round) {
    const v1::PackTable table = MergeAll();
    EXPECT_EQ(table.deleted_size(), 0);
    EXPECT_EQ(table.spent_size(), 3);
    EXPECT_EQ(table.spent_through_size(), 0);
    ExpectOnlyUsedIdsRefused("merged");
    RebuildCatalog();
    ExpectOnlyUsedIdsRefused("merged, in a new catalog");
  }
}

TEST_F(SpentIdsInBucket, FoldOnceTheyAreTwoHoursOld) {
  clock_.Advance(kReceiptLifetime - std::chrono::seconds(1));
  EXPECT_EQ(MergeAll().spent_size(), 3);
  EXPECT_EQ(Check({kWriter, 15}, "new"), 0);  // Its put may still be on its way.

  clock_.Advance(std::chrono::seconds(2));
  for (int round = 0; round < 2; ++round) {
    const v1::PackTable table = MergeAll();
    EXPECT_EQ(table.spent_size(), 0);
    ASSERT_EQ(table.spent_through_size(), 1);
    EXPECT_EQ(BlobId::Decode(table.spent_through(0)), (BlobId{kWriter, 30}));
    std::string cursor;
    testing::Must(bucket_->catalog().FoldSpentIds(cursor));
    ExpectOnlyUsedIdsRefused("folded");
    RebuildCatalog();
    ExpectOnlyUsedIdsRefused("folded, in a new catalog");
    EXPECT_EQ(Check({kWriter, 15}, "new"), EEXIST);
  }
}

}  // namespace

}  // namespace kestrelfs::store
