#include "libfs/cache/read_through.h"

#include <algorithm>
#include <memory>
#include <vector>

#include "common/base/interrupt.h"
#include "common/base/status.h"

namespace kestrelfs::libfs {

namespace {

using Load = absl::FunctionRef<void(std::span<rpc::BlobJob>)>;

// The pieces of one call's jobs. It lives on the caller's stack, and borrows the jobs.
class Pieces {
 public:
  explicit Pieces(std::span<rpc::BlobJob> jobs) {
    pieces_.reserve(jobs.size());
    owners_.reserve(jobs.size());
    for (rpc::BlobJob& job : jobs) {
      job.status = absl::OkStatus();
      job.transient = false;
      for (uint32_t at = job.offset, end = at + job.length; at < end;) {
        const uint32_t unit = at / kUnitBytes;
        const uint32_t start = unit * kUnitBytes;
        const uint32_t bytes = std::min<uint32_t>(kUnitBytes, job.size - start);
        const uint32_t count = std::min(end, start + bytes) - at;
        pieces_.push_back({job.id, unit, bytes, at - start, {job.into + (at - job.offset), count}});
        owners_.push_back(&job);
        at += count;
      }
    }
  }

  std::span<CachePiece> all() { return pieces_; }

  // A piece that has a place is fetched as a whole unit, into `scratch`. The caller's buffer would
  // not do: it may have changed by the time that the unit gets its checksums. Returns the pieces
  // that have met damage there, which may lie in a part that no one wants.
  std::vector<CachePiece*> Fetch(std::span<CachePiece* const> missed, char* scratch, Load load) {
    std::vector<rpc::BlobJob> gets;
    std::vector<std::pair<size_t, char*>> sources;  // Each piece's get, and where it lands.
    for (const CachePiece* piece : missed) {
      rpc::BlobJob get = OwnerOf(*piece);
      get.offset = piece->unit * kUnitBytes + (piece->place ? 0 : piece->offset);
      get.length = piece->place ? piece->unit_bytes : piece->into.size();
      get.into = piece->place ? std::exchange(scratch, scratch + get.length) : piece->into.data();
      if (!gets.empty() && gets.back().id == get.id &&
          gets.back().offset + gets.back().length == get.offset &&
          gets.back().into + gets.back().length == get.into && get.offset % kUnitBytes == 0) {
        gets.back().length += get.length;
      } else {
        gets.push_back(get);
      }
      sources.emplace_back(gets.size() - 1, get.into);
    }
    if (outage_.ok()) load(gets);
    const absl::Status earlier = outage_;
    std::vector<CachePiece*> again;
    for (size_t i = 0; i < missed.size(); ++i) {
      CachePiece& piece = *missed[i];
      const rpc::BlobJob& get = gets[sources[i].first];
      if (!earlier.ok() || get.transient) {
        outage_.Update(get.status);
        Fail(piece, outage_, /*transient=*/true);
      } else if (piece.place && ErrorNumber(get.status) == EIO) {
        piece.place.reset();
        again.push_back(&piece);
      } else if (!get.status.ok()) {
        Fail(piece, get.status, /*transient=*/false);
      } else if (piece.place) {
        piece.fetched = {sources[i].second, piece.unit_bytes};
        piece.fetched.copy(piece.into.data(), piece.into.size(), piece.offset);
      }
    }
    return again;
  }

 private:
  rpc::BlobJob& OwnerOf(const CachePiece& piece) { return *owners_[&piece - pieces_.data()]; }

  void Fail(const CachePiece& piece, const absl::Status& cause, bool transient) {
    rpc::BlobJob& owner = OwnerOf(piece);
    if (!owner.status.ok()) return;
    owner.status = cause;
    owner.transient = transient;
  }

  std::vector<CachePiece> pieces_;
  std::vector<rpc::BlobJob*> owners_;
  absl::Status outage_;  // Each later step would wait as long again.
};

}  // namespace

CacheTally ReadThrough(NodeCache& cache, uint64_t volume, std::span<rpc::BlobJob> jobs, Load load) {
  Pieces pieces(jobs);
  cache.Read(volume, pieces.all());
  CacheTally tally;
  std::vector<CachePiece*> missed;
  for (CachePiece& piece : pieces.all()) {
    (piece.hit ? tally.hit_bytes : tally.miss_bytes) += piece.into.size();
    if (!piece.hit) missed.push_back(&piece);
  }
  if (!missed.empty() && !InterruptScope::Poll()) cache.Reserve(missed);
  for (std::span<CachePiece*> rest = missed; !rest.empty();) {
    size_t count = 0;
    size_t bytes = 0;
    for (; count < rest.size() && bytes + kUnitBytes <= kCacheFillBytes; ++count)
      bytes += rest[count]->place ? rest[count]->unit_bytes : 0;
    const auto scratch = std::make_unique_for_overwrite<char[]>(bytes);
    const std::vector<CachePiece*> again = pieces.Fetch(rest.first(count), scratch.get(), load);
    if (!again.empty()) pieces.Fetch(again, nullptr, load);
    cache.Store(rest.first(count));
    rest = rest.subspan(count);
  }
  return tally;
}

}  // namespace kestrelfs::libfs
