#include "libfs/cache/node_cache.h"

#include <fcntl.h>
#include <unistd.h>

#include <numeric>

#include "common/base/testing.h"
#include "libfs/cache/read_through.h"

namespace kestrelfs::libfs {

namespace {

using testing::Must;

constexpr uint32_t kFileBytes = 40'000;

// A cache before a data node whose blob N is a stretch of the same random bytes.
class NodeCacheTest : public ::testing::Test {
 protected:
  void Open(uint64_t size) { cache_ = Must(NodeCache::Open(folder_ / "cache", size)); }
  std::string PathOf(const char* file) const {
    return folder_ / Cat("cache/uid-", geteuid(), "/", file);
  }

  std::string_view Expected(const rpc::BlobJob& job) const {
    return std::string_view(source_).substr(job.id.low % 100'000 + job.offset, job.length);
  }

  CacheTally Read(std::vector<rpc::BlobJob> jobs, uint64_t volume = 1) {
    std::vector<std::string> buffers(jobs.size());
    for (size_t i = 0; i < jobs.size(); ++i)
      jobs[i].into = buffers[i].assign(jobs[i].length, 'x').data();
    const CacheTally tally = ReadThrough(*cache_, volume, jobs, [&](std::span<rpc::BlobJob> gets) {
      for (const rpc::BlobJob& get : gets) Expected(get).copy(get.into, get.length);
    });
    for (size_t i = 0; i < jobs.size(); ++i)
      EXPECT_TRUE(jobs[i].status.ok() && buffers[i] == Expected(jobs[i]));
    return tally;
  }

  // The share of a shuffled epoch that hits.
  double Epoch(uint64_t first, size_t files, uint32_t bytes = kFileBytes) {
    std::vector<uint64_t> order(files);
    std::iota(order.begin(), order.end(), first);
    std::ranges::shuffle(order, random_);
    uint64_t hit = 0;
    for (size_t at = 0; at < files; at += 16) {
      std::vector<rpc::BlobJob> jobs;
      for (size_t i = at; i < std::min(files, at + 16); ++i)
        jobs.push_back({.id = {7, order[i]}, .size = bytes, .length = bytes});
      hit += Read(jobs).hit_bytes;
    }
    return static_cast<double>(hit) / static_cast<double>(files * bytes);
  }

  uint64_t FileBytes() const {
    uint64_t bytes = 0;
    for (const char* file : {"index", "segments", "data"})
      bytes += std::filesystem::file_size(PathOf(file));
    return bytes;
  }

  const testing::TemporaryFolder folder_;
  const std::string source_ = testing::RandomBytes(kMaxBlobBytes + 100'000, 1);
  std::mt19937_64 random_{1};
  std::unique_ptr<NodeCache> cache_;
};

TEST_F(NodeCacheTest, HalfTheDataSetHitsNearlyHalfOfEachEpoch) {
  Open(uint64_t{1000} * kFileBytes);
  EXPECT_EQ(Epoch(0, 2000), 0);
  for (int epoch = 0; epoch < 5; ++epoch) EXPECT_GT(Epoch(0, 2000), 0.45) << epoch;
  EXPECT_LE(FileBytes(), uint64_t{1000} * kFileBytes);
}

TEST_F(NodeCacheTest, ANewDataSetTakesTheOldOnesPlace) {
  Open(32 * kMiB);
  Epoch(0, 1000);
  for (int epoch = 0; epoch < 3; ++epoch) Epoch(5000, 500);
  EXPECT_EQ(Epoch(5000, 500), 1);
  cache_->Release();
  Epoch(9000, 500);
  EXPECT_EQ(Epoch(9000, 500), 1);
}

TEST_F(NodeCacheTest, KeepsItsContentsWhenReopenedOrResized) {
  Open(16 * kMiB);
  Epoch(0, 2000, 5000);
  for (const uint64_t size : {size_t{0}, 64 * kMiB}) {
    Open(size);
    EXPECT_EQ(Epoch(0, 2000, 5000), 1);
  }
  Open(5 * kMiB);
  EXPECT_GT(Epoch(0, 2000, 5000), 0.2);
  EXPECT_LE(FileBytes(), 5 * kMiB);
}

TEST_F(NodeCacheTest, VolumesDoNotShareBlobs) {
  Open(kMiB);
  const rpc::BlobJob job{.id = {1, 2}, .size = 9000, .length = 9000};
  Read({job});
  EXPECT_EQ(Read({job}, 2).hit_bytes, 0U);
  EXPECT_EQ(Read({job}).hit_bytes, 9000U);
}

TEST_F(NodeCacheTest, AnyRangesAreRightWhateverHappensToItsFiles) {
  Open(6 * kMiB);
  uint64_t hit = 0;
  for (int round = 0; round < 600; ++round) {
    std::vector<rpc::BlobJob> jobs(1 + random_() % 4);
    for (rpc::BlobJob& job : jobs) {
      job.id = {1, random_() % 24};
      job.size = 1 + job.id.low * 27'001;
      job.offset = random_() % job.size;
      job.length = 1 + random_() % (job.size - job.offset);
    }
    hit += Read(jobs).hit_bytes;
    if (round % 10 != 0) continue;
    const std::string path = PathOf(std::array{"index", "segments", "data"}[random_() % 3]);
    const uint64_t at = random_() % (std::filesystem::file_size(path) + 1) >> random_() % 12;
    if (random_() % 3 == 0) {
      std::filesystem::resize_file(path, at);
    } else {
      Must(Must(LocalFile::Open(path, O_WRONLY)).WriteAt(testing::RandomBytes(500, round), at));
    }
  }
  EXPECT_GT(hit, 0U);
}

TEST_F(NodeCacheTest, DamageBesideARangeIsNotItsError) {
  Open(kMiB);
  std::string buffer(10, 'x');
  rpc::BlobJob job{.id = {1, 2}, .size = 100'000, .length = 10, .into = buffer.data()};
  ReadThrough(*cache_, 1, {&job, 1}, [&](std::span<rpc::BlobJob> gets) {
    for (rpc::BlobJob& get : gets) {
      Expected(get).copy(get.into, get.length);
      if (get.offset + get.length > 90'000) get.status = Error(EIO);
    }
  });
  EXPECT_TRUE(job.status.ok());
  EXPECT_EQ(buffer, Expected(job));
}

TEST_F(NodeCacheTest, ReadsThatShareABufferDoNotSpoilIt) {
  Open(kMiB);
  std::string buffer(9000, 'x');
  std::vector<rpc::BlobJob> jobs;
  for (const uint64_t number : {1, 2})
    jobs.push_back({.id = {1, number}, .size = 9000, .length = 9000, .into = buffer.data()});
  ReadThrough(*cache_, 1, jobs, [&](std::span<rpc::BlobJob> gets) {
    for (const rpc::BlobJob& get : gets) Expected(get).copy(get.into, get.length);
  });
  EXPECT_EQ(Read(jobs).hit_bytes, 18'000U);
}

TEST_F(NodeCacheTest, AStuckLockOnlyKeepsNewFilesOut) {
  Open(8 * kMiB);
  Epoch(0, 32);
  const LocalFile other = Must(LocalFile::Open(PathOf("index"), O_RDWR));
  flock all{.l_type = F_WRLCK};
  ASSERT_EQ(fcntl(other.fd(), F_OFD_SETLK, &all), 0);
  EXPECT_EQ(Epoch(0, 64), 0.5);
  EXPECT_EQ(Epoch(0, 64), 0.5);
}

TEST_F(NodeCacheTest, RefusesANewerFormat) {
  Open(kMiB);
  CacheHeader header{.version = CacheHeader::kVersion + 1};
  header.crc = Crc32c({reinterpret_cast<const char*>(&header), sizeof header});
  ASSERT_TRUE(WriteRecord(Must(LocalFile::Open(PathOf("index"), O_RDWR)), 0, header));
  EXPECT_EQ(ErrorNumber(NodeCache::Open(folder_ / "cache", 0).status()), ENOTSUP);
}

}  // namespace

}  // namespace kestrelfs::libfs
