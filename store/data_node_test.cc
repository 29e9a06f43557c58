#include "store/data_node.h"

#include <array>
#include <deque>

#include "common/base/testing.h"
#include "common/rpc/blob_client.h"
#include "common/rpc/test_resources.h"
#include "store/put_stream.h"

namespace kestrelfs::store {

namespace {

using rpc::BlobJob;
using rpc::BlobVerb;

class DataNodeTest : public ::testing::Test {
 protected:
  DataNodeTest() {
    map_.set_volume(1);
    for (uint32_t id = 0; id < 2; ++id) {
      nodes_.push_back(testing::Must(DataNode::Start({&resources_,
                                                      {folder_ / Cat(id), 1, true},
                                                      id,
                                                      {"127.0.0.1", 0},
                                                      /*segment_bytes=*/kMiB})));
      map_.add_stores()->set_id(id);
      map_.mutable_stores()->rbegin()->set_address(nodes_.back()->address());
    }
  }

  static BlobJob JobFor(uint32_t number, const std::string& data) {
    return {.store = number % 2,
            .id = {1, number},
            .size = static_cast<uint32_t>(data.size()),
            .from = data.data()};
  }

  int Run(BlobVerb verb, BlobJob job) {
    client_.Run(verb, std::array{&job}, map_, std::chrono::seconds(60));
    return ErrorNumber(job.status);
  }

  uint64_t UsedBytes(uint32_t store) {
    rpc::StoreUsage usage;
    EXPECT_EQ(Run(BlobVerb::kUsage, {.store = store, .usage = &usage}), 0);
    return usage.used_bytes;
  }

  rpc::TestResources resources_;
  testing::TemporaryFolder folder_;
  std::vector<std::unique_ptr<DataNode>> nodes_;
  v1::ClusterMap map_;
  rpc::BlobClient client_{resources_.authority.credentials()};
};

TEST_F(DataNodeTest, ReadsAnyRangesFromSeveralNodesAtOnce) {
  const std::vector<std::string> blobs = {testing::RandomBytes(kMaxBlobBytes, 0),
                                          testing::RandomBytes(100'001, 1)};
  for (uint32_t number : {0, 1, 1})
    ASSERT_EQ(Run(BlobVerb::kPut, JobFor(number, blobs[number])), 0);
  EXPECT_TRUE(rc::check([&](const std::vector<std::pair<uint32_t, uint32_t>>& ranges) {
    std::deque<BlobJob> jobs;
    std::deque<std::string> buffers;
    std::vector<BlobJob*> pointers;
    for (const auto& [offset, length] : ranges) {
      const uint32_t number = jobs.size() % 2;
      BlobJob& job = jobs.emplace_back(JobFor(number, blobs[number]));
      job.offset = offset % job.size;
      job.length = 1 + length % std::min(job.size - job.offset, 300'000U);
      job.into = buffers.emplace_back(job.length, '\0').data();
      pointers.push_back(&job);
    }
    client_.Run(BlobVerb::kGet, pointers, map_, std::chrono::seconds(60));
    for (size_t i = 0; i < jobs.size(); ++i) {
      RC_ASSERT(jobs[i].status.ok());
      RC_ASSERT(blobs[i % 2].compare(jobs[i].offset, jobs[i].length, buffers[i]) == 0);
    }
  }));
}

TEST_F(DataNodeTest, CompactsManySegmentsUnderReaders) {
  constexpr uint32_t kBlobs = 200;
  constexpr size_t kBytes = 50'000;
  for (uint32_t number = 0; number < 2 * kBlobs; number += 2) {
    ASSERT_EQ(Run(BlobVerb::kPut, JobFor(number, testing::RandomBytes(kBytes, number))), 0);
  }
  for (uint32_t number = 0; number < 2 * kBlobs; number += 4)
    ASSERT_EQ(Run(BlobVerb::kDelete, JobFor(number, "")), 0);
  EXPECT_TRUE(testing::Eventually([&] {
    const bool compacted = UsedBytes(0) < kBlobs * kBytes * 2 / 3;
    for (uint32_t number = 0; number < 2 * kBlobs; number += 2) {
      std::string buffer(kBytes, '\0');
      BlobJob job = JobFor(number, buffer);
      job.length = kBytes;
      job.into = buffer.data();
      const bool deleted = number % 4 == 0;
      EXPECT_EQ(Run(BlobVerb::kGet, job), deleted ? ENOENT : 0);
      EXPECT_TRUE(deleted || buffer == testing::RandomBytes(kBytes, number));
    }
    return compacted;
  }));
}

TEST_F(DataNodeTest, RefusesAClientOfAnotherVolume) {
  map_.set_volume(8);
  EXPECT_NE(Run(BlobVerb::kPut, JobFor(0, "data")), 0);
  EXPECT_EQ(Run(BlobVerb::kDelete, JobFor(0, "data")), ESTALE);
}

TEST_F(DataNodeTest, RefusesTwoContentsForOneIdInAPack) {
  nodes_.push_back(testing::Must(DataNode::Start({.resources = &resources_,
                                                  .home = {folder_ / "cache", 1, true},
                                                  .listen = {"127.0.0.1", 0},
                                                  .storage = Cat("file://", folder_ / "bucket"),
                                                  .alone = true})));
  map_.mutable_stores(0)->set_address(nodes_.back()->address());
  const std::string first = "first";
  auto put_both = [&](const std::string& second) {
    std::vector<BlobJob> jobs = {JobFor(0, first), JobFor(0, second)};
    client_.Run(BlobVerb::kPut, rpc::PointersTo(jobs), map_, std::chrono::seconds(60));
    return ErrorNumber(jobs.back().status);
  };
  EXPECT_EQ(put_both("other"), EEXIST);
  EXPECT_EQ(Run(BlobVerb::kProbe, JobFor(0, first)), ENOENT);
  EXPECT_EQ(put_both(first), 0);
}

TEST_F(DataNodeTest, DoesNotIndexABlobThatArrivesDamaged) {
  const auto segments =
      testing::Must(Segments::Open(SystemScheduler(), folder_ / "loose", kMiB, {}));
  const std::vector<rpc::FrameItem> items = {{{1, 1}, 0, 4}, {{1, 2}, 0, 4}};
  PutStream stream(*segments, items);
  // Right for the second blob only.
  const uint32_t crc = BlockCrc(items[1].id, 0, {"data"});
  const std::string stored = std::string(reinterpret_cast<const char*>(&crc), sizeof crc) + "data";
  for (std::span<char> room = stream.Next(); !room.empty(); room = stream.Next())
    stored.copy(room.data(), room.size());
  BlobIndex::Change change;
  testing::Must(stream.Finish(change));
  ASSERT_EQ(change.added.size(), 1U);
  EXPECT_EQ(change.added[0].id, items[1].id);
  EXPECT_EQ(change.added[0].offset, RecordBytes(4));
}

}  // namespace

}  // namespace kestrelfs::store
