#include "libfs/file/read_ahead.h"

#include <algorithm>
#include <mutex>
#include <utility>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "libfs/file/content_io.h"

namespace kestrelfs::libfs {

namespace {

// Enough for a typical image, whose decoder reads it in small pieces.
constexpr size_t kFirstWindow = 256 * kKiB;

}  // namespace

absl::StatusOr<size_t> ReadAhead::Read(OpenFile& file, OpenFile::Pin pin, uint64_t offset,
                                       std::span<char> buffer) {
  for (;;) {
    KFS_ASSIGN_OR_RETURN(const InodePtr inode, file.Snapshot(pin));
    if (offset >= inode->size()) return 0;
    const size_t count = std::min<uint64_t>(buffer.size(), inode->size() - offset);
    const absl::Status status = Fill(file.transport(), *inode, offset, buffer.first(count));
    if (status.ok()) return count;
    if (ErrorNumber(status) != ENOENT) return status;
    KFS_RETURN_IF_ERROR(file.Renew(pin, *inode));
  }
}

absl::Status ReadAhead::Fill(Transport& transport, const v1::Inode& inode, uint64_t offset,
                             std::span<char> buffer) {
  // A reader that finds the window busy goes round it.
  std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock) return ReadContent(transport, inode.content(), offset, buffer);
  mutex_.AssertHeld();  // The analysis does not follow std::unique_lock.
  const bool sequential = std::exchange(expected_, offset + buffer.size()) == offset;
  if (version_ == inode.version() && offset >= start_ && offset < start_ + filled_) {
    const size_t count = std::min<size_t>(buffer.size(), start_ + filled_ - offset);
    std::copy_n(window_.get() + (offset - start_), count, buffer.data());
    offset += count;
    buffer = buffer.subspan(count);
  }
  if (buffer.empty()) return absl::OkStatus();

  next_window_ = sequential ? std::clamp(2 * next_window_, kFirstWindow, kMaxReadAheadBytes) : 0;
  const size_t wanted = std::min<uint64_t>(next_window_, inode.size() - offset);
  const size_t held = charge_.bytes();
  if (2 * buffer.size() <= wanted && !inode.content().extents().empty() &&
      charge_.Resize(std::max(held, wanted))) {
    if (wanted > held) window_ = std::make_unique_for_overwrite<char[]>(wanted);
    filled_ = 0;
    absl::Status status = ReadContent(transport, inode.content(), offset, {window_.get(), wanted});
    if (status.ok()) {
      version_ = inode.version();
      start_ = offset;
      filled_ = wanted;
      std::copy_n(window_.get(), buffer.size(), buffer.data());
    }
    // Damage further on is not this read's error.
    if (ErrorNumber(status) != EIO) return status;
  }
  lock.unlock();
  return ReadContent(transport, inode.content(), offset, buffer);
}

}  // namespace kestrelfs::libfs
