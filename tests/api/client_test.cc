#include <thread>

#include "common/base/testing.h"
#include "tests/support/test_cluster.h"

namespace kestrelfs::testing {

namespace {

// The parts of the C++ interface that the Python tests do not reach.
using ClientTest = ClusterTest;

TEST_F(ClientTest, ALargeFileIsStripedOverTheDataNodes) {
  const std::string data = RandomBytes(8 * kMaxBlobBytes, 0);
  Must(client_->WriteFile("/f", data));
  for (const StoreStatus& store : Must(admin_.Status()).stores) EXPECT_EQ(store.blobs, 4U);
  EXPECT_TRUE(Must(client_->ReadFile("/f")).view() == data);
}

TEST_F(ClientTest, AFailedSourceLeavesTheOldFileAndNoBlobs) {
  Must(client_->WriteFile("/f", "old"));
  int calls = 0;
  const absl::Status status =
      client_->WriteFileFrom("/f", [&](std::span<char> buffer) -> absl::StatusOr<size_t> {
        if (++calls == 2) return Error(EPIPE);
        std::fill(buffer.begin(), buffer.end(), 'n');
        return buffer.size();
      });
  EXPECT_EQ(ErrnoOf(status), EPIPE);
  EXPECT_EQ(Must(client_->ReadFile("/f")).view(), "old");
  for (const StoreStatus& store : Must(admin_.Status()).stores) EXPECT_EQ(store.blobs, 0U);
}

TEST_F(ClientTest, FilesWorkWithNoMemoryToSpareAndWithoutTheirClient) {
  const auto file = Must(cluster_.Connect({.memory_budget = 0})->Open("/f", O_RDWR | O_CREAT));
  const std::string data = RandomBytes(50'000, 0);
  for (size_t at = 0; at < data.size(); at += 1000) Must(file->Write(data.substr(at, 1000)));
  std::string back(data.size() + 1, '\0');
  back.resize(Must(file->Pread(back, 0)));
  EXPECT_TRUE(back == data);
  Must(file->Close());
  EXPECT_EQ(ErrnoOf(file->Write("x")), EBADF);
}

TEST_F(ClientTest, AppendsOfManyThreadsArePublishedOnceAndInOrder) {
  constexpr std::string_view kWriters = "abc";
  const auto other = cluster_.Connect();
  Must(client_->WriteFile("/log", ""));
  std::atomic<bool> done = false;
  std::map<char, int> counts;
  std::vector<std::thread> writers;
  for (const char writer : kWriters) {
    writers.emplace_back([&, writer, &count = counts[writer]] {
      const auto log = Must(client_->Open("/log", O_WRONLY | O_APPEND));
      for (; !done; std::this_thread::sleep_for(std::chrono::microseconds(200)))
        Must(log->Write(std::string{writer, static_cast<char>(count++)}));
    });
  }
  // Two rounds, so that the second meets what was written during the first.
  const Instant limit = Now() + std::chrono::seconds(60);
  while (Must(other->Stat("/log")).version < 3 && Now() < limit)
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  EXPECT_LT(Now(), limit);
  done = true;
  for (std::thread& writer : writers) writer.join();

  const Buffer log = Must(other->ReadFile("/log"));
  std::map<char, int> found;
  for (size_t at = 0; at < log.size(); at += 2)
    ASSERT_EQ(log.view()[at + 1], static_cast<char>(found[log.view()[at]]++));
  EXPECT_EQ(found, counts);
}

TEST_F(ClientTest, StatEachGivesAllResultsInOrder) {
  Must(client_->WriteFile("/f", "four"));
  std::vector<std::string> paths(2 * kBatchWindow + 1, "/f");
  paths[kBatchWindow] = "/missing";
  size_t count = 0;
  Must(client_->StatEach(paths, [&](std::span<absl::StatusOr<FileInfo>> infos) {
    EXPECT_LE(infos.size(), kBatchWindow);
    for (const absl::StatusOr<FileInfo>& info : infos)
      EXPECT_EQ(info.ok() ? Cat("/f", info->size) : PathOf(info.status()),
                count++ == kBatchWindow ? "/missing" : "/f4");
  }));
  EXPECT_EQ(count, paths.size());
}

TEST_F(ClientTest, ErrorsGiveTheirParts) {
  const absl::Status status = client_->Rename("/no\n", "/where");
  EXPECT_EQ(status.message(), "'/no\\x0a' -> '/where': No such file or directory");
  EXPECT_EQ(status.code(), absl::StatusCode::kNotFound);
  EXPECT_EQ(PathOf(status), "/no\n");
  EXPECT_EQ(CauseOf(status), "No such file or directory");
}

TEST_F(ClientTest, AWalkSendsManyDirectoriesInEachMessage) {
  std::vector<std::string> directories(1000);
  for (size_t i = 0; i < directories.size(); ++i) directories[i] = Cat("/", i);
  for (const absl::Status& status : client_->MkdirMany(directories)) Must(status);
  auto messages = [&] { return Must(admin_.Status()).mnodes[0].messages; };
  const uint64_t before = messages();
  size_t visits = 0;
  Must(client_->Walk("/", [&](const std::string&, std::span<const DirEntry>) {
    ++visits;
    return absl::OkStatus();
  }));
  EXPECT_EQ(visits, 1001U);
  EXPECT_LT(messages() - before, 50U);
}

TEST_F(ClientTest, ACursorNoticesThatItsDirectoryWasReplaced) {
  Must(client_->Mkdir("/d"));
  DirCursor cursor{.directory = Must(client_->Stat("/d")).inode};
  Must(client_->Rmdir("/d"));
  Must(client_->Mkdir("/d"));
  EXPECT_EQ(ErrnoOf(client_->ReadDirPage("/d", cursor).status()), ESTALE);
}

TEST_F(ClientTest, OnlyAnAdministratorMayScanOrMoveFiles) {
  const std::string token = Must(admin_.CreateToken({.user = {4321, 4321}}));
  const Admin stranger(*cluster_.Connect({.token = token}));
  EXPECT_EQ(ErrnoOf(stranger.Fsck().status()), EPERM);
  EXPECT_EQ(ErrnoOf(stranger.SetException({"name"})), EPERM);
}

}  // namespace

}  // namespace kestrelfs::testing
