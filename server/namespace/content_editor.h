#ifndef KESTRELFS_SERVER_NAMESPACE_CONTENT_EDITOR_H_
#define KESTRELFS_SERVER_NAMESPACE_CONTENT_EDITOR_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/blob_format.h"
#include "common/rules/shares.h"
#include "proto/types.pb.h"

namespace kestrelfs::server {

// Checks that an extent lies within a blob and a file of legal sizes.
absl::Status CheckExtent(const v1::Extent& extent);

// Each of the content's references to a blob, once, but for the linked ones.
std::vector<v1::Blob> BlobsOf(const v1::Content& content);

// The extents that lie in bytes [begin, end), cut to those, and all of the head if it has any.
v1::Content SliceOf(const v1::Content& content, uint64_t begin, uint64_t end);

// Applies writes and truncations to a file's content, which must outlive it. It copies only the
// extents that they touch, since a file may have very many.
class ContentEditor {
 public:
  explicit ContentEditor(v1::Content& content);

  // EMSGSIZE if the bytes would end past kMaxHeadBytes.
  absl::Status WriteHead(uint64_t offset, std::string_view data);
  absl::Status WriteExtent(const v1::Extent& extent);
  void CutAt(uint64_t size);
  // Makes bytes [begin, end) read as zeros.
  void Zero(uint64_t begin, uint64_t end);

  // Changes the content, and returns the blobs of which nothing is left in it, but for the linked
  // ones. EFBIG if it would have too many extents. Call it last.
  absl::StatusOr<std::vector<v1::Blob>> Finish();

 private:
  void TakeOver(uint64_t begin, uint64_t end);
  void Punch(uint64_t begin, uint64_t end);
  void SplitAt(uint64_t offset);
  uint64_t KnownShareOf(const v1::Blob& blob);

  v1::Content& content_;
  std::string head_;
  std::vector<bool> taken_over_;            // Which of content_'s extents no longer count.
  std::map<uint64_t, v1::Extent> extents_;  // What stands in for them, by offset.
  std::map<rules::Reference, v1::Blob> punched_;
  std::optional<std::vector<rules::Reference>> shared_;  // Those of content_, sorted.
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_CONTENT_EDITOR_H_
