#include "server/namespace/content_editor.h"

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <tuple>

#include "common/base/limits.h"
#include "common/base/testing.h"

namespace kestrelfs::server {

namespace {

// Each byte is the number of the write that it came from, whether it is in the head or in a blob.
std::string Flatten(const v1::Content& content, size_t size) {
  std::string bytes = content.head();
  bytes.resize(size);
  for (const v1::Extent& extent : content.extents()) {
    RC_ASSERT(extent.offset() - extent.blob_offset() == extent.blob().id_high());
    bytes.replace(extent.offset(), extent.length(), extent.length(),
                  static_cast<char>(extent.blob().id_low()));
  }
  return bytes;
}

TEST(ContentEditor, AgreesWithAStringAndDropsExactlyTheUnusedBlobs) {
  EXPECT_TRUE(rc::check([](const std::vector<std::tuple<uint8_t, uint8_t, uint8_t>>& edits) {
    v1::Content content;
    std::string expected;
    std::set<uint64_t> live;
    char number = 0;
    std::optional<ContentEditor> editing;
    for (const auto& [kind, offset, extra] : edits) {
      const size_t length = extra + 1;
      if (!editing) editing.emplace(content);
      ContentEditor& editor = *editing;
      if (kind % 5 == 0) {
        editor.CutAt(offset);
        expected.resize(offset);
      } else {
        v1::Extent extent;
        extent.set_offset(offset);
        extent.set_length(length);
        extent.mutable_blob()->set_id_high(offset);
        extent.mutable_blob()->set_id_low(++number);
        extent.mutable_blob()->set_size(length);
        extent.mutable_blob()->add_stores(0);
        testing::Must(kind % 2 == 0 ? editor.WriteExtent(extent)
                                    : editor.WriteHead(offset, std::string(length, number)));
        if (kind % 2 == 0) live.insert(number);
        expected.resize(std::max(expected.size(), offset + length));
        expected.replace(offset, length, length, number);
      }
      if (kind % 3 != 0) continue;  // One commit may have many writes.
      for (const v1::Blob& blob : testing::Must(editor.Finish()))
        RC_ASSERT(live.erase(blob.id_low()) == 1U);
      editing.reset();
      RC_ASSERT(std::ranges::is_sorted(content.extents(), {}, &v1::Extent::offset));
      RC_ASSERT(Flatten(content, expected.size()) == expected);
      RC_ASSERT(BlobsOf(content).size() == live.size());
      for (const v1::Blob& blob : BlobsOf(content)) RC_ASSERT(live.contains(blob.id_low()));
    }
  }));
}

TEST(ContentEditor, KeepsTheHeadSmall) {
  v1::Content content;
  ContentEditor editor(content);
  EXPECT_TRUE(editor.WriteHead(kMaxHeadBytes - 1, "x").ok());
  EXPECT_EQ(ErrorNumber(editor.WriteHead(kMaxHeadBytes, "x")), EMSGSIZE);
  EXPECT_EQ(ErrorNumber(editor.WriteHead(UINT64_MAX, "xx")), EMSGSIZE);
}

}  // namespace

}  // namespace kestrelfs::server
