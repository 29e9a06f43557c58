#include <future>

#include "common/base/testing.h"
#include "tests/support/test_cluster.h"

namespace kestrelfs::testing {

namespace {

template <typename Call>
auto Start(Call call) {
  return std::async(std::launch::async, call);
}

template <typename Value>
bool StillWaiting(const std::future<Value>& future) {
  return future.wait_for(std::chrono::milliseconds(200)) == std::future_status::timeout;
}

// The coordinator is held still at one step while other things happen.
using ProtocolTest = ClusterTest;

TEST_F(ProtocolTest, ACreateAfterTheInvalidationWaitsForTheRmdir) {
  Must(client_->Mkdir("/d"));
  Must(client_->ReadDir("/d"));
  cluster_.breakpoint.Set("coord.invalidated");
  auto rmdir = Start([&] { return client_->Rmdir("/d"); });
  cluster_.breakpoint.AwaitHit();
  auto create = Start([&] { return client_->WriteFile("/d/f", ""); });
  EXPECT_TRUE(StillWaiting(create));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(rmdir.get()), 0);
  EXPECT_EQ(ErrnoOf(create.get()), ENOENT);
}

TEST_F(ProtocolTest, ACreateBeforeTheInvalidationDefeatsTheRmdir) {
  Must(client_->Mkdir("/d"));
  Must(client_->ReadDir("/d"));
  cluster_.breakpoint.Set("coord.prepared");
  auto rmdir = Start([&] { return client_->Rmdir("/d"); });
  cluster_.breakpoint.AwaitHit();
  Must(client_->WriteFile("/d/f", ""));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(rmdir.get()), ENOTEMPTY);
}

TEST_F(ProtocolTest, AnOpenAfterTheDecisionSeesTheChmod) {
  Must(client_->Mkdir("/d"));
  Must(client_->WriteFile("/d/f", ""));
  cluster_.breakpoint.Set("coord.decided");
  auto chmod = Start([&] { return client_->Chmod("/d", 0700); });
  cluster_.breakpoint.AwaitHit();
  auto open = Start([&] { return client_->As({4321, 4321})->Open("/d/f").status(); });
  EXPECT_TRUE(StillWaiting(open));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(chmod.get()), 0);
  EXPECT_EQ(ErrnoOf(open.get()), EACCES);
}

TEST_F(ProtocolTest, ARenameThatWouldCloseALoopWaitsAndAnUnrelatedOneDoesNot) {
  for (const char* path : {"/a/x", "/b/y", "/c"}) Must(client_->MakeDirs(path));
  cluster_.breakpoint.Set("coord.prepared");
  auto first = Start([&] { return client_->Rename("/a", "/b/y/a"); });
  cluster_.breakpoint.AwaitHit();
  auto second = Start([&] { return client_->Rename("/b", "/a/x/b"); });
  EXPECT_TRUE(StillWaiting(second));
  Must(client_->Rename("/c", "/d"));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(first.get()), 0);
  EXPECT_EQ(ErrnoOf(second.get()), ENOENT);
}

TEST_F(ProtocolTest, LocksOutliveARestartOfEveryMNode) {
  Must(client_->Mkdir("/a"));
  Must(client_->WriteFile("/a/f", "data"));
  cluster_.breakpoint.Set("coord.decided");
  auto rename = Start([&] { return client_->Rename("/a", "/b"); });
  cluster_.breakpoint.AwaitHit();
  for (uint32_t group = 0; group < TestCluster::kGroups; ++group) {
    cluster_.StopMNode(group);
    cluster_.StartMNode(group);
  }
  auto old_path = Start([&] { return client_->Stat("/a/f").status(); });
  EXPECT_TRUE(StillWaiting(old_path));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(rename.get()), 0);
  EXPECT_EQ(ErrnoOf(old_path.get()), ENOENT);
  EXPECT_EQ(Must(client_->ReadFile("/b/f")).view(), "data");
}

TEST_F(ProtocolTest, ANewCoordinatorFinishesAHalfAppliedRename) {
  Must(admin_.SetException({"from", 0}));
  Must(admin_.SetException({"to", 1}));
  Must(client_->WriteFile("/from", "data"));
  cluster_.breakpoint.Set("coord.decided");
  auto rename = Start([&] { return cluster_.RenameOnCoordinator("/from", "/to"); });
  cluster_.breakpoint.AwaitHit();
  cluster_.StopMNode(1);
  cluster_.breakpoint.Resume();
  EXPECT_EQ(ErrnoOf(rename.get()), 0);
  EXPECT_EQ(ErrnoOf(client_->Stat("/from").status()), ENOENT);
  cluster_.StopCoordinator();
  cluster_.StartMNode(1);
  auto read = Start([&] { return client_->ReadFile("/to"); });
  EXPECT_TRUE(StillWaiting(read));
  cluster_.StartCoordinator();
  EXPECT_EQ(Must(read.get()).view(), "data");
}

TEST_F(ProtocolTest, AFileThatIsBackBeforeItsOldNameIsDroppedKeepsItsBytes) {
  for (const char* name : {"from", "back"}) Must(admin_.SetException({name, 0}));
  Must(admin_.SetException({"to", 1}));
  Must(client_->WriteFile("/from", "data"));
  cluster_.breakpoint.Set("coord.decided");
  auto rename = Start([&] { return cluster_.RenameOnCoordinator("/from", "/to"); });
  cluster_.breakpoint.AwaitHit();
  cluster_.StopMNode(0);
  cluster_.breakpoint.Resume();
  Must(rename.get());
  Must(client_->Stat("/to"));
  cluster_.StopCoordinator();
  cluster_.StartMNode(0);
  Must(client_->Rename("/to", "/back"));
  cluster_.StartCoordinator();
  EXPECT_EQ(ErrnoOf(client_->Stat("/from").status()), ENOENT);
  EXPECT_EQ(Must(client_->ReadFile("/back")).view(), "data");
}

TEST_F(ProtocolTest, ACloneOfALockedFileIsAnsweredOnceThatIsReleased) {
  for (const char* name : {"file", "clone"}) Must(admin_.SetException({name, 0}));
  Must(client_->WriteFile("/file", "data"));
  const CloneItem item{.source = *Must(client_->At({})->Stat("file")).ref, .path = "/clone"};
  cluster_.breakpoint.Set("coord.prepared");
  auto rename = Start([&] { return cluster_.RenameOnCoordinator("/file", "/renamed"); });
  cluster_.breakpoint.AwaitHit();
  auto clone = Start([&] { return client_->CloneMany({&item, 1}).front(); });
  EXPECT_TRUE(StillWaiting(clone));
  cluster_.breakpoint.Resume();
  Must(rename.get());
  EXPECT_EQ(ErrnoOf(clone.get()), ESTALE);
}

TEST_F(ProtocolTest, NothingSeesTheOldStateOfARenameThatWasAnsweredButNotApplied) {
  Must(client_->Mkdir("/d"));
  Must(client_->WriteFile("/d/from", ""));
  Must(admin_.SetException({"to", 1}));
  Must(admin_.SetException({"from", 0}));
  cluster_.breakpoint.Set("mnode.finishing");
  Must(cluster_.RenameOnCoordinator("/d/from", "/d/to"));
  cluster_.breakpoint.AwaitHit();
  auto listing = Start([&] { return client_->ReadDir("/d"); });
  auto totals = Start([&] { return client_->Stat("/d", {.exact_directories = true}); });
  auto check = Start([&] { return admin_.Fsck(); });
  EXPECT_TRUE(StillWaiting(listing) && StillWaiting(totals) && StillWaiting(check));
  cluster_.breakpoint.Resume();
  EXPECT_EQ(Must(listing.get()).at(0).name, "to");
  EXPECT_EQ(Must(totals.get()).totals.value_or(DirectoryTotals{}).children, 1U);
  EXPECT_TRUE(Must(check.get()).problems.empty());
}

TEST_F(ProtocolTest, ATimeThatIsSetAfterARenameOutlastsItsLateArrival) {
  for (const char* name : {"d", "from"}) Must(admin_.SetException({name, 0}));
  Must(admin_.SetException({"to", 1}));
  Must(client_->Mkdir("/d"));
  Must(client_->WriteFile("/from", ""));
  cluster_.breakpoint.Set("coord.decided");
  auto rename = Start([&] { return cluster_.RenameOnCoordinator("/from", "/d/to"); });
  cluster_.breakpoint.AwaitHit();
  cluster_.StopMNode(1);
  cluster_.breakpoint.Resume();
  Must(rename.get());
  Must(client_->SetAttributes("/d", {.mtime_ns = 7}));
  cluster_.StartMNode(1);
  EXPECT_EQ(Must(client_->Stat("/d", {.exact_directories = true})).mtime_ns, 7);
}

TEST_F(ProtocolTest, ACachedPrefixFollowsChangesAboveItAndChecksEachCaller) {
  const std::string path = "/a/b/c/d/e/f";
  const auto owner = client_->As({7, 7});
  const auto member = client_->As({8, 7});
  const auto other = client_->As({9, 9});
  auto errors = [&] {
    return std::array{ErrnoOf(owner->Stat(path).status()), ErrnoOf(member->Stat(path).status()),
                      ErrnoOf(other->Stat(path).status())};
  };
  Must(client_->MakeDirs(path, 0755));
  Must(client_->Chown("/a", 7, 7));
  for (const auto& [mode, expected] : {std::pair{0755, std::array{0, 0, 0}},
                                       {0750, {0, 0, EACCES}},
                                       {0700, {0, EACCES, EACCES}},
                                       {0011, {EACCES, 0, 0}}}) {
    Must(client_->Chmod("/a", mode));
    for (int round = 0; round < 2; ++round) EXPECT_EQ(errors(), expected) << mode;
  }
  EXPECT_EQ(Must(client_->Stat("/a/b/c/d/../../../../a")).inode, Must(client_->Stat("/a")).inode);
  Must(client_->Rename("/a/b", "/moved"));
  EXPECT_EQ(ErrnoOf(client_->Stat(path).status()), ENOENT);
  Must(client_->Symlink("/moved", "/a/b"));
  Must(client_->Stat(path));
  Must(client_->Unlink("/a/b"));
  EXPECT_EQ(ErrnoOf(client_->Stat(path).status()), ENOENT);
}

TEST_F(ProtocolTest, FilesNeedNoCoordinator) {
  cluster_.StopCoordinator();
  Must(client_->MakeDirs("/a/b"));
  Must(client_->WriteFile("/a/b/f", std::string(10'000, 'x')));
  EXPECT_EQ(Must(client_->ReadFile("/a/b/f")).size(), 10'000U);
  cluster_.StartCoordinator();
}

TEST_F(ProtocolTest, AStoppedMNodeShowsInStatusAndHoldsUpARmdirWithoutHarm) {
  Must(admin_.SetException({"d", 0}));
  Must(client_->Mkdir("/d"));
  cluster_.StopMNode(3);
  EXPECT_EQ(Must(admin_.Status()).mnodes[3].health.ok(), false);
  const auto impatient = cluster_.Connect({.timeout = std::chrono::milliseconds(500)});
  EXPECT_FALSE(impatient->Rmdir("/d").ok());
  cluster_.StartMNode(3);
  // Whether or not the last try got through, it has left no lock.
  Must(client_->MakeDirs("/d"));
  Must(client_->Rmdir("/d"));
}

}  // namespace

}  // namespace kestrelfs::testing
