#include "libfs/file/repack.h"

#include <array>

#include "common/base/limits.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

namespace {

struct Stretch {
  uint64_t offset = 0;
  size_t length = 0;
};

// It has many extents, or fills a blob.
std::optional<Stretch> FindFragments(const v1::Content& content, size_t small_bytes) {
  constexpr size_t kEnough = 32;
  Stretch stretch;
  size_t count = 0;
  for (const v1::Extent& extent : content.extents()) {
    if (extent.length() > small_bytes) continue;
    if (extent.offset() != stretch.offset + stretch.length) {
      stretch = {extent.offset(), 0};
      count = 0;
    }
    if (stretch.length + extent.length() > kMaxBlobBytes) return stretch;
    stretch.length += extent.length();
    if (++count == kEnough) return stretch;
  }
  return std::nullopt;
}

}  // namespace

rpc::ResultPtr Repack(Transport& transport, FileAddress& file, const v1::Inode& inode,
                      size_t small_bytes) {
  const std::optional<Stretch> stretch = FindFragments(inode.content(), small_bytes);
  if (!stretch) return nullptr;
  std::string bytes(stretch->length, '\0');
  v1::Content packed;
  const WritesInFlight::Entry in_flight(transport.writes());
  if (!ReadContent(transport, inode.content(), stretch->offset, bytes).ok() ||
      !StoreBlobs(transport, bytes, stretch->offset, packed).ok()) {
    return nullptr;
  }
  v1::Op op;
  op.mutable_commit()->set_repack_version(inode.version());
  v1::CommitOp::Write& write = *op.mutable_commit()->add_writes();
  write.set_offset(stretch->offset);
  write.set_length(stretch->length);
  *write.mutable_blob() = packed.extents(0).blob();
  rpc::ResultPtr result = file.Call(transport, op);
  if (result->error() == 0) return result;
  if (!MayHaveRun(*result)) AbandonBlobs(transport, std::array<const v1::Content*, 1>{&packed});
  return nullptr;
}

}  // namespace kestrelfs::libfs
