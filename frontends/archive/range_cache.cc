#include "frontends/archive/range_cache.h"

#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/limits.h"
#include "common/base/mutex.h"
#include "common/base/status.h"

namespace kestrelfs::archive {

namespace {

constexpr uint64_t kFirstWindow = 128 * kKiB;
constexpr size_t kMostRanges = 1024;
constexpr std::chrono::milliseconds kInterruptPause{50};

}  // namespace

void RangeCache::DropIfInherited() {
  if (std::exchange(generation_, ForkGeneration()) == ForkGeneration()) return;
  std::construct_at(&ranges_);
  std::construct_at(&fetches_);
  bytes_ = 0;
}

std::shared_ptr<const RangeCache::Range> RangeCache::Find(const Piece& piece, uint64_t& window) {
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
  bytes_ += range->bytes.size();
  ranges_.push_front(std::move(range));
  for (; bytes_ > kArchiveCacheBytes || ranges_.size() > kMostRanges; ranges_.pop_back())
    bytes_ -= ranges_.back()->bytes.size();
}

absl::Status RangeCache::Check(const Range& range, const Piece& piece) {
  if (range.checked == piece.offset()) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(CheckPiece(
      store_, piece,
      std::string_view(range.bytes).substr(piece.offset() - range.offset, piece.length())));
  range.checked = piece.offset();
  return absl::OkStatus();
}

absl::StatusOr<std::shared_ptr<const RangeCache::Range>> RangeCache::Obtain(
    const Piece& piece, absl::FunctionRef<void()> before_fetching) {
  auto covers = [&](const Fetch& fetch) {
    return fetch.pack == piece.pack().id() && fetch.offset <= piece.offset() &&
           piece.offset() + piece.length() <= fetch.offset + fetch.window;
  };
  uint64_t window = 0;
  MutexLock lock(mutex_);
  std::shared_ptr<const Range> range = Find(piece, window);
  if (const auto other = std::ranges::find_if(fetches_, covers);
      range == nullptr && other != fetches_.end()) {
    // Only once, so that a store that is down does not fail the readers one after another.
    const std::shared_future<void> ended = other->ended;
    lock.Unlock();
    before_fetching();
    while (ended.wait_for(kInterruptPause) != std::future_status::ready) {
      if (InterruptScope::Poll()) return Error(EINTR);
    }
    lock.Lock();
    range = Find(piece, window);
  }
  if (range != nullptr) return range;
  std::promise<void> end;
  const auto own = fetches_.insert(
      fetches_.end(), {piece.pack().id(), piece.offset(), window, end.get_future().share()});
  lock.Unlock();
  before_fetching();
  absl::StatusOr<std::string> bytes = store_.Get(PackKey(piece.pack()), piece.offset(), window);
  absl::Status status = bytes.status();
  if (status.ok()) {
    range.reset(new Range{piece.pack().id(), piece.offset(), window, *std::move(bytes)});
    status = Check(*range, piece);
  }
  lock.Lock();
  if (status.ok()) Insert(range);
  fetches_.erase(own);
  end.set_value();
  KFS_RETURN_IF_ERROR(status);
  return range;
}

absl::Status RangeCache::Read(const Piece& piece, uint64_t offset, std::span<char> buffer,
                              absl::FunctionRef<void()> before_fetching) {
  KFS_ASSIGN_OR_RETURN(const std::shared_ptr<const Range> range, Obtain(piece, before_fetching));
  KFS_RETURN_IF_ERROR(Check(*range, piece));
  std::string_view(range->bytes)
      .substr(piece.offset() - range->offset, piece.length())
      .copy(buffer.data(), buffer.size(), offset);
  return absl::OkStatus();
}

}  // namespace kestrelfs::archive
