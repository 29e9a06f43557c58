#include "frontends/archive/writable/file_system.h"

#include <sys/stat.h>

#include <map>
#include <random>
#include <set>

#include "common/base/path.h"
#include "common/base/testing.h"
#include "frontends/archive/tables/logs.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {
namespace {

using testing::Must;

TEST(Pieces, AgreeWithAnArrayOfBytesAndFreeEachObjectOnce) {
  std::mt19937 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp)
  Entry file;
  std::vector<std::pair<uint64_t, uint64_t>> expected;  // Each byte's pack, and its place there.
  std::set<uint64_t> stored;
  for (uint64_t pack = 1; pack < 3000; ++pack) {
    const Entry before = file;
    Entry change;
    const uint64_t offset = random() % 300;
    const uint64_t length = random() % 8 == 0 ? 0 : 1 + random() % 60;
    expected.resize(length == 0 ? offset : std::max<uint64_t>(expected.size(), offset + length));
    for (uint64_t i = 0; i < length; ++i) expected[offset + i] = {pack, i};
    change.set_size(expected.size());
    change.set_truncation(length == 0 ? pack : file.truncation());
    Piece& piece = *change.add_pieces();
    piece.mutable_pack()->set_id(pack);
    piece.mutable_pack()->set_own(true);
    piece.set_length(length);
    piece.set_file_offset(offset);
    if (length > 0) stored.insert(pack);
    std::vector<Pack> freed;
    UpdateInode(file, change, &freed);

    ASSERT_TRUE(HasSoundPieces(file));
    const uint64_t begin = random() % 300;
    const uint64_t end = begin + 1 + random() % 60;
    ASSERT_EQ(IsUntouched(before, file, begin, end),
              length > 0 && (end <= offset || offset + length <= begin));
    for (const Pack& one : freed) ASSERT_EQ(stored.erase(one.id()), 1);
    std::vector<std::pair<uint64_t, uint64_t>> found(file.size());
    std::set<uint64_t> used;
    for (const Piece& one : file.pieces()) {
      used.insert(one.pack().id());
      for (uint64_t i = 0; i < SizeOf(one); ++i)
        found[one.file_offset() + i] = {one.pack().id(), one.skip() + i};
    }
    ASSERT_EQ(found, expected);
    ASSERT_EQ(used, stored);
  }
}

// A new archive in a folder.
class WritableTest : public ::testing::Test {
 protected:
  std::unique_ptr<FileSystem> NewWriter(Duration lease = kDefaultWriterLease) {
    return Must(FileSystem::Open(url_, {.listen = {"127.0.0.1", 0}, .lease = lease}));
  }

  static absl::StatusOr<Found> Make(FileSystem& writer, uint64_t directory, const std::string& name,
                                    uint32_t type) {
    Request::Make make;
    make.set_name(name);
    make.mutable_entry()->set_mode(type | 0755);
    return writer.Make(directory, make);
  }

  const testing::TemporaryFolder folder_;
  const std::string url_ = Cat("file://", folder_ / "archive");
};

TEST_F(WritableTest, ASleeperCannotClaimWithAFreedNumber) {
  Must(NewWriter()->Close());
  const std::unique_ptr<Archive> archive = Must(Archive::Open(url_));
  States states(archive->store(), archive->root());
  std::vector<State> sleepers;
  std::map<std::string, std::string> puts;
  for (uint32_t round = 1; round <= 5; ++round) {
    States::Loaded loaded = Must(states.Load(kRootId));
    sleepers.push_back(loaded.state);
    Must(states.Claim(loaded.state, round, 0, loaded.table->Save()));
    const std::string key = NumberedKey(StatePrefix(kRootId), loaded.state.number);
    puts[key] = Must(archive->store().Get(key));
  }
  for (State sleeper : sleepers) EXPECT_EQ(ErrorNumber(states.Claim(sleeper, 9, 0, {})), EEXIST);
  // The first try of a put arrives long after its second.
  const std::string late = NumberedKey(StatePrefix(kRootId), sleepers[3].number);
  Must(archive->store().Put(late, puts[late]));
  Must(archive->store().Delete(NumberedKey(StatePrefix(kRootId), sleepers[3].number + 1)));
  EXPECT_EQ(ErrorNumber(states.Claim(sleepers[3], 9, 0, {})), EEXIST);
  EXPECT_EQ(Must(states.Load(kRootId)).state.leader, 5);
}

TEST_F(WritableTest, AFenceOnAFreedNumberDoesNotHold) {
  const std::unique_ptr<s3::ObjectStore> store = Must(s3::ObjectStore::Open(url_));
  Contact contact;
  contact.set_lease_ms(1);
  const std::unique_ptr<Journal> journal = Must(Journal::Start(*store, contact));
  auto commit = [&] { return journal->Commit(journal->Append({}, {}), Instant::max()).status(); };
  const LogHead old = Must(ReadLogHead(*store, journal->writer()));
  Must(commit());
  journal->EndCheckpoint(journal->BeginCheckpoint());
  Must(commit());
  journal->DeleteUnused();
  Must(EndLog(*store, old, LogRecord::FENCED));
  States states(*store, {});
  const LogHead head = Must(RecoverLog(states, journal->writer()));
  EXPECT_EQ(head.record.kind(), LogRecord::OPEN);

  Must(EndLog(*store, head, LogRecord::FENCED));
  EXPECT_EQ(ErrorNumber(commit()), kFenced);
  EXPECT_EQ(Must(RecoverLog(states, journal->writer())).record.sequence(), 2);
}

TEST_F(WritableTest, ThreadsOfSeveralWritersKeepEveryFile) {
  std::array writers = {NewWriter(), NewWriter(), NewWriter()};
  std::vector<uint64_t> directories;
  directories.reserve(writers.size());
  for (const auto& writer : writers)
    directories.push_back(Must(Make(*writer, kRootId, Cat(directories.size()), S_IFDIR)).inode());
  constexpr size_t kThreads = 6;
  constexpr size_t kFiles = 8;
  auto work = [&](size_t thread) {
    FileSystem& writer = *writers[thread % writers.size()];
    for (size_t i = 0; i < kFiles; ++i) {
      Request::Rename rename;
      rename.set_from_directory(directories[i % directories.size()]);
      rename.set_from_name(Cat(thread, "-", i));
      rename.set_name(rename.from_name());
      const std::string content(i % 2 == 0 ? 100 : 1'200'000, static_cast<char>('a' + thread));
      const auto file = writer.FileAt(
          PlaceOf(Must(Make(writer, rename.from_directory(), rename.name(), S_IFREG))));
      Must(file->Open(/*for_writing=*/true));
      Must(file->Write(0, content));
      Must(writer.Rename(directories[(i + thread) % directories.size()], rename));
      std::string back(content.size(), '\0');
      Must(file->Read(0, back));
      EXPECT_EQ(back, content);
      Must(file->Close(/*for_writing=*/true));
    }
  };
  std::vector<std::thread> threads;
  threads.reserve(kThreads);
  for (size_t thread = 0; thread < kThreads; ++thread) threads.emplace_back(work, thread);
  for (std::thread& thread : threads) thread.join();
  for (const auto& writer : writers) Must(writer->Close());
  const std::unique_ptr<Archive> archive = Must(Archive::Open(url_));
  uint64_t files = 0;
  Must(archive->DirectoriesFrom(Must(archive->Find("/", /*follow_symlinks=*/false)), &files));
  EXPECT_EQ(files, kThreads * kFiles);
}

}  // namespace
}  // namespace kestrelfs::archive::live
