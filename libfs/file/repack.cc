#include "libfs/file/repack.h"

#include <array>

#include "common/base/limits.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

namespace {

struct ByteRange {
  uint64_t offset = 0;
  size_t length = 0;
};

// Finds adjacent small extents that are many, or that fill a blob.
std::optional<ByteRange> FindFragments(const v1::Content& content, size_t small_bytes) {
  constexpr size_t kEnough = 32;
  ByteRange range;
  size_t count = 0;
  for (const v1::Extent& extent : content.extents()) {
    if (extent.length() > small_bytes) continue;
    if (extent.offset() != range.offset + range.length) {
      range = {extent.offset(), 0};
      count = 0;
    }
    if (range.length + extent.length() > kMaxBlobBytes) return range;
    range.length += extent.length();
    if (++count == kEnough) return range;
  }
  return std::nullopt;
}

}  // namespace

rpc::ResultPtr Repack(Transport& transport, FileAddress& file, const v1::Inode& inode,
                      size_t small_bytes) {
  const std::optional<ByteRange> range = FindFragments(inode.content(), small_bytes);
  if (!range) return nullptr;
  std::string bytes(range->length, '\0');
  v1::Content packed;
  const WritesInFlight::Entry in_flight(transport.writes());
  if (!ReadContent(transport, inode.content(), range->offset, bytes).ok() ||
      !StoreBlobs(transport, bytes, range->offset, packed).ok()) {
    return nullptr;
  }
  v1::Op op;
  op.mutable_commit()->set_repack_version(inode.version());
  v1::CommitOp::Write& write = *op.mutable_commit()->add_writes();
  write.set_offset(range->offset);
  write.set_length(range->length);
  *write.mutable_blob() = packed.extents(0).blob();
  rpc::ResultPtr result = file.Call(transport, op);
  if (result->error() == 0) return result;
  if (!MayHaveRun(*result)) AbandonBlobs(transport, std::array<const v1::Content*, 1>{&packed});
  return nullptr;
}

}  // namespace kestrelfs::libfs
