#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/testing.h"

namespace kestrelfs {

namespace {

TEST(Printable, EscapesControlsAndStrayBytesButNotText) {
  EXPECT_EQ(Printable("a b/é日🦅"), "a b/é日🦅");
  EXPECT_EQ(Printable("\n\x1b\\\xff\xc2\x9b\xed\xa0\x80\xe6"),
            R"(\x0a\x1b\\\xff\xc2\x9b\xed\xa0\x80\xe6)");
}

TEST(Quote, GivesOnlyTheEndsOfWhatIsLong) {
  EXPECT_EQ(Quote(std::string(kMaxQuotedBytes, 'a')).size(), kMaxQuotedBytes + 2);
  EXPECT_EQ(
      Quote(Cat("start", std::string(900'000, '-'), "end")),
      Cat("'start", std::string(95, '-'), "...", std::string(97, '-'), "end' (900008 bytes)"));
}

TEST(HumanBytes, PicksAUnit) {
  EXPECT_EQ(HumanBytes(1023), "1023 B");
  EXPECT_EQ(HumanBytes(3 << 19), "1.5 MiB");
  EXPECT_EQ(HumanBytes(UINT64_MAX), "16.0 EiB");
}

TEST(Address, ParsesAndPrints) {
  for (const char* text : {"host:0", "127.0.0.1:65535", "[::1]:7410"}) {
    EXPECT_EQ(testing::Must(Address::Parse(text)).ToString(), text);
  }
  for (const char* text : {"", "host", ":1", "host:", "host:65536", "host:1x", "::1:7", "[:1"}) {
    EXPECT_EQ(ErrorNumber(Address::Parse(text).status()), EINVAL) << text;
  }
}

TEST(Path, SplitsOffTheLastName) {
  EXPECT_EQ(LastName("/a//b//"), "b");
  EXPECT_EQ(ParentPath("/a//b//"), "/a");
  EXPECT_EQ(LastName("//"), "");
  EXPECT_EQ(ParentPath("name"), "/");
}

TEST(Status, KeepsItsErrnoWhenAnnotated) {
  const absl::Status status = Annotate(Error(ELOOP), "context");
  EXPECT_EQ(ErrorNumber(status), ELOOP);
  EXPECT_EQ(status.message(), "context: Too many levels of symbolic links");
}

}  // namespace

}  // namespace kestrelfs
