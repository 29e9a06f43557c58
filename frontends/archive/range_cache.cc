#include "frontends/archive/range_cache.h"

#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"

namespace kestrelfs::archive {

namespace {

constexpr uint64_t kFirstWindow = 128 * kKiB;
constexpr size_t kMostRanges = 1024;

}  // namespace

void RangeCache::DropIfInherited() {
  if (std::exchange(generation_, ForkGeneration()) == ForkGeneration()) return;
  std::construct_at(&ranges_);
  bytes_ = 0;
}

std::shared_ptr<const RangeCache::Range> RangeCache::Find(const Piece& piece, uint64_t& window) {
  const MutexLock lock(mutex_);
  DropIfInherited();
  window = std::max(kFirstWindow, piece.length());
  for (auto next = ranges_.begin(); next != ranges_.end(); ++next) {
    const Range& range = **next;
    const uint64_t end = range.offset + range.bytes.size();
    const bool touches =
        range.pack == piece.pack().id() && range.offset <= piece.offset() && piece.offset() <= end;
    if (touches && piece.offset() + piece.length() <= end) {
      ranges_.splice(ranges_.begin(), ranges_, next);
      return ranges_.front();
    }
    const bool next_pack = next == ranges_.begin() && piece.offset() == 0 &&
                           end + kArchivePieceBytes > kArchivePackBytes;
    if (touches || next_pack)
      window = std::max(window, std::min<uint64_t>(2 * range.window, kArchivePackBytes));
  }
  return nullptr;
}

void RangeCache::Insert(std::shared_ptr<const Range> range) {
  const MutexLock lock(mutex_);
  bytes_ += range->bytes.size();
  ranges_.push_front(std::move(range));
  for (; bytes_ > kArchiveCacheBytes || ranges_.size() > kMostRanges; ranges_.pop_back())
    bytes_ -= ranges_.back()->bytes.size();
}

absl::Status RangeCache::Read(const Piece& piece, uint64_t offset, std::span<char> buffer,
                              absl::FunctionRef<void()> before_fetching) {
  uint64_t window = 0;
  std::shared_ptr<const Range> range = Find(piece, window);
  const bool fresh = range == nullptr;
  if (fresh) {
    before_fetching();
    KFS_ASSIGN_OR_RETURN(std::string bytes,
                         store_.Get(PackKey(piece.pack()), piece.offset(), window));
    range.reset(new Range{piece.pack().id(), piece.offset(), window, std::move(bytes)});
  }
  const std::string_view stored =
      std::string_view(range->bytes).substr(piece.offset() - range->offset, piece.length());
  if (range->checked != piece.offset()) KFS_RETURN_IF_ERROR(CheckPiece(store_, piece, stored));
  range->checked = piece.offset();
  if (fresh) Insert(range);
  stored.copy(buffer.data(), buffer.size(), offset);
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive
