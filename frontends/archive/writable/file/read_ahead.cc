#include "frontends/archive/writable/file/read_ahead.h"

#include <algorithm>
#include <vector>

#include "common/base/status.h"
#include "frontends/archive/tables/pieces.h"

namespace kestrelfs::archive::live {

namespace {

constexpr uint64_t kWidestWindow = 4 * kWriteBackObjectBytes;
// jemalloc returns blocks of 8 MiB to the kernel at once, so each would be faulted in anew.
constexpr uint64_t kLongestRun = 4 * kMiB;

}  // namespace

bool ReadAhead::Fetch(const Entry& file, int first, uint64_t most_bytes) {
  std::vector<Piece> pieces = {file.pieces(first)};
  Run run{pieces[0].pack().id(), pieces[0].offset(), pieces[0].length()};
  for (int i = first + 1; i < file.pieces_size() && run.length < most_bytes; ++i) {
    const Piece& piece = file.pieces(i);
    if (piece.pack().id() != run.pack || piece.offset() != run.offset + run.length) break;
    run.length += pieces.emplace_back(piece).length();
  }
  run.file_end = EndOf(pieces.back());
  const bool fits = (fetched_bytes_ += run.length) <= kArchiveCacheBytes;
  run.charge = {nullptr,
                [total = &fetched_bytes_, length = run.length](void*) { *total -= length; }};
  if (!fits) return false;
  auto promise = std::make_shared<std::promise<absl::StatusOr<std::string>>>();
  run.bytes = promise->get_future();
  auto fetch = [store = &store_, pieces = std::move(pieces),
                length = run.length]() -> absl::StatusOr<std::string> {
    const uint64_t start = pieces.front().offset();
    KFS_ASSIGN_OR_RETURN(std::string bytes,
                         store->Get(PackKey(pieces.front().pack()), start, length));
    for (const Piece& piece : pieces) {
      const size_t at = std::min(bytes.size(), piece.offset() - start);
      KFS_RETURN_IF_ERROR(
          CheckPiece(*store, piece, std::string_view(bytes).substr(at, piece.length())));
    }
    return bytes;
  };
  if (!pool_.Run([promise, fetch = std::move(fetch), charge = run.charge] {
        promise->set_value(fetch());
      }))
    return false;
  runs_.push_back(std::move(run));
  return true;
}

void ReadAhead::Note(const Entry& file, uint64_t offset, uint64_t length) {
  const bool in_order = std::exchange(next_, offset + length) == offset;
  streak_ = in_order ? streak_ + length : 0;
  if (!in_order) runs_.clear();
  if (!in_order || file.size() <= kArchivePieceBytes) return;
  while (!runs_.empty() && runs_.front().file_end <= offset) runs_.pop_front();
  const uint64_t window = std::clamp<uint64_t>(4 * streak_, kArchivePieceBytes, kWidestWindow);
  while (runs_.size() < 2 * kMaxWriterTransfers) {
    const int first = FirstPieceAfter(file, runs_.empty() ? offset : runs_.back().file_end);
    if (first == file.pieces_size() || file.pieces(first).file_offset() >= offset + window ||
        !Fetch(file, first, std::min(window / 4, kLongestRun)))
      return;
  }
}

std::optional<ReadAhead::Run> ReadAhead::Find(const Piece& piece) const {
  for (const Run& run : runs_) {
    if (run.pack == piece.pack().id() && run.offset <= piece.offset() &&
        piece.offset() + piece.length() <= run.offset + run.length)
      return run;
  }
  return std::nullopt;
}

}  // namespace kestrelfs::archive::live
