// A cache of blobs on a local disk, which all of an account's processes share, with no daemon.
//
// clang-format off
// Invariants:
//  - Blobs never change, and a reader learns a file's blobs from its MNode. So nothing is ever stale,
//    and nothing is read without permission.
//  - Each block's checksum covers its key. So a race, a kill, a power loss or damage gives a miss,
//    and nothing needs a sync or a recovery.
//  - Readers take no lock. Writers hold one only to take space and to change the index.
//  - No file is mapped, since a mapped file that shrinks or fails would kill its reader.
//  - The files are the account's alone.
// clang-format on
#ifndef KESTRELFS_LIBFS_CACHE_NODE_CACHE_H_
#define KESTRELFS_LIBFS_CACHE_NODE_CACHE_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "libfs/cache/cache_format.h"

namespace kestrelfs::libfs {

// The part of a read that lies in one unit. It borrows its buffers.
struct CachePiece {
  BlobId blob;
  uint32_t unit = 0;
  uint32_t unit_bytes = 0;
  uint32_t offset = 0;  // In the unit.
  std::span<char> into;

  BlobId key;  // Stands for the volume, the blob and the unit. Its low half is the index's tag.
  bool hit = false;
  std::optional<CachePlace> place;
  std::string_view fetched;  // The whole unit, for Store.
};

// One process's way into the cache. A Transport owns it, and a forked child opens another.
// Thread-safe. No call but Open fails: whatever goes wrong is a miss.
class NodeCache {
 public:
  // A `size` of 0 keeps the cache's own, which for a new one is half of the disk's free space.
  static absl::StatusOr<std::unique_ptr<NodeCache>> Open(const std::string& folder, uint64_t size);

  // Fills the pieces that it has. The buffers of the others then hold rubbish.
  void Read(uint64_t volume, std::span<CachePiece> pieces);
  // After Read, gives a place to each missed piece that there is room for.
  void Reserve(std::span<CachePiece* const> missed);
  // Stores the pieces that have a place and have been fetched.
  void Store(std::span<CachePiece* const> missed);

  // Lets new units push out all that is not read from now on.
  void Release();
  uint64_t max_data_bytes() const;

 private:
  NodeCache(LocalFile index, LocalFile segments, LocalFile data)
      : index_(std::move(index)), segments_(std::move(segments)), data_(std::move(data)) {}

  // Nothing if it is damaged, or another process is just writing it.
  std::optional<CacheHeader> ReadHeader() const;
  CacheHeader StartAnew() const;
  // Runs `change` under the lock of all processes, unless that is not to be had.
  void Change(absl::FunctionRef<void(CacheHeader&)> change);
  bool LockFiles(int fd) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool ReadPiece(const CachePiece& piece, char* margins) const;

  const LocalFile index_;
  const LocalFile segments_;
  const LocalFile data_;
  uint64_t wanted_size_ = 0;              // Set by Open.
  std::atomic<uint64_t> unreported_ = 0;  // Bytes that the shared clock has yet to count.
  std::atomic<uint64_t> hit_bytes_ = 0;
  Mutex mutex_;
  bool lock_is_stuck_ ABSL_GUARDED_BY(mutex_) = false;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_CACHE_NODE_CACHE_H_
