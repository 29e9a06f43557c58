#include "libfs/cache/node_cache.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>
#include <xxhash.h>

#include <algorithm>
#include <filesystem>
#include <thread>
#include <unordered_set>

#include "absl/cleanup/cleanup.h"
#include "common/base/interrupt.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rpc/block_layout.h"
#include "libfs/cache/cache_index.h"
#include "libfs/cache/cache_space.h"

namespace kestrelfs::libfs {

namespace {

// A process may have been stopped while it held the lock.
constexpr std::chrono::seconds kLockPatience{1};
// One hit in this many bytes marks its segment as touched, which is 16 times an epoch.
constexpr uint64_t kTouchBytes = kSegmentBytes / 16;

uint32_t CrcOf(CacheHeader header) {
  header.crc = 0;
  return Crc32c({reinterpret_cast<const char*>(&header), sizeof header});
}

size_t BytesIn(std::span<const iovec> parts) {
  size_t bytes = 0;
  for (const iovec& part : parts) bytes += part.iov_len;
  return bytes;
}

absl::StatusOr<LocalFile> OpenOwnFolder(const std::string& folder) {
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  if (error) return Error(error.value());
  const std::string own = Cat(folder, "/uid-", geteuid());
  if (mkdir(own.c_str(), 0700) != 0 && errno != EEXIST) return Error(errno);
  KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(own, O_RDONLY | O_DIRECTORY | O_NOFOLLOW));
  struct stat info {};
  if (fstat(opened.fd(), &info) != 0) return Error(errno);
  if (info.st_uid != geteuid() || (info.st_mode & 077) != 0)
    return Error(EACCES, Cat(Quote(own), " must be this account's, and closed to others"));
  return opened;
}

absl::StatusOr<LocalFile> OpenIn(const LocalFile& folder, const char* name) {
  const int fd = openat(folder.fd(), name, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
  if (fd < 0) return SystemError(name);
  const absl::Cleanup close_it = [fd] { close(fd); };
  posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
  return LocalFile::Duplicate(fd, name);
}

}  // namespace

absl::StatusOr<std::unique_ptr<NodeCache>> NodeCache::Open(const std::string& folder,
                                                           uint64_t size) {
  if (size != 0 && (size < kMinNodeCacheBytes || size > kMaxNodeCacheBytes))
    return Error(EINVAL, "its size must be from 1M to 1P");
  KFS_ASSIGN_OR_RETURN(const LocalFile own, OpenOwnFolder(folder));
  KFS_ASSIGN_OR_RETURN(LocalFile index, OpenIn(own, "index"));
  KFS_ASSIGN_OR_RETURN(LocalFile segments, OpenIn(own, "segments"));
  KFS_ASSIGN_OR_RETURN(LocalFile data, OpenIn(own, "data"));
  const auto found = ReadRecord<CacheHeader>(index, 0);
  if (found.magic == CacheHeader::kMagic && found.version > CacheHeader::kVersion &&
      found.crc == CrcOf(found))
    return Error(ENOTSUP, Cat("it has format ", found.version, ", of a newer release"));
  std::unique_ptr<NodeCache> cache(
      new NodeCache(std::move(index), std::move(segments), std::move(data)));
  cache->wanted_size_ = size;
  cache->Change([&](CacheHeader& header) {
    if (size == 0 || size == header.size) return;
    header.size = size;
    CacheSpace(cache->segments_, cache->data_, header, Retention(cache->index_, header)).Fit();
    CacheIndex(cache->index_, header).Fit();
  });
  return cache;
}

std::optional<CacheHeader> NodeCache::ReadHeader() const {
  const auto header = ReadRecord<CacheHeader>(index_, 0);
  const bool sound = header.crc == CrcOf(header) && header.version == CacheHeader::kVersion &&
                     header.size >= kMinNodeCacheBytes && header.buckets > 0;
  return sound ? std::optional(header) : std::nullopt;
}

CacheHeader NodeCache::StartAnew() const {
  for (const LocalFile* file : {&index_, &segments_, &data_})
    std::ignore = ftruncate(file->fd(), 0);
  struct statvfs disk {};
  fstatvfs(data_.fd(), &disk);
  const uint64_t size = wanted_size_ != 0 ? wanted_size_ : disk.f_bavail * disk.f_frsize / 2;
  return {.salt = RandomId(), .size = std::clamp(size, kMinNodeCacheBytes, kMaxNodeCacheBytes)};
}

bool NodeCache::LockFiles(int fd) {
  const Instant limit = lock_is_stuck_ ? Instant() : Now() + kLockPatience;
  flock all{.l_type = F_WRLCK};
  while (fcntl(fd, F_OFD_SETLK, &all) != 0) {
    if (errno != EAGAIN || Now() > limit) {
      lock_is_stuck_ = true;
      return false;
    }
    std::this_thread::sleep_for(std::chrono::microseconds(100));
  }
  lock_is_stuck_ = false;
  return true;
}

void NodeCache::Change(absl::FunctionRef<void(CacheHeader&)> change) {
  const MutexLock lock(mutex_);
  // Forked children share index_'s lock, and would keep it if this process were killed.
  const absl::StatusOr<LocalFile> again =
      LocalFile::Open(Cat("/proc/self/fd/", index_.fd()), O_RDWR);
  const int fd = again.ok() ? again->fd() : index_.fd();
  if (!LockFiles(fd)) return;
  const std::optional<CacheHeader> found = ReadHeader();
  CacheHeader header = found ? *found : StartAnew();
  Retention(index_, header).Advance(unreported_.exchange(0));
  change(header);
  header.crc = CrcOf(header);
  WriteRecord(index_, 0, header);
  flock none{.l_type = F_UNLCK};
  fcntl(fd, F_OFD_SETLK, &none);
}

bool NodeCache::ReadPiece(const CachePiece& piece, char* margins) const {
  rpc::BlockScatter blocks(piece.key, piece.unit_bytes, piece.offset, piece.into, margins);
  static_assert(kUnitBytes <= rpc::kBlocksPerStep * kBlockBytes);
  const std::span<iovec> parts = blocks.Next();
  const uint64_t start = piece.place->position() + piece.offset / kBlockBytes * kStoredBlockBytes;
  const ssize_t count =
      preadv(data_.fd(), parts.data(), static_cast<int>(parts.size()), static_cast<off_t>(start));
  return std::cmp_equal(count, BytesIn(parts)) && blocks.Verify();
}

void NodeCache::Read(uint64_t volume, std::span<CachePiece> pieces) {
  std::optional<CacheHeader> header = ReadHeader();
  if (!header) Change([&](const CacheHeader& locked) { header = locked; });
  if (!header) return;
  const CacheIndex index(index_, *header);
  uint64_t wanted = 0;
  size_t found = 0;
  bool cold = false;
  for (CachePiece& piece : pieces) {
    const std::array<uint64_t, 4> name = {volume, piece.blob.high, piece.blob.low, piece.unit};
    const XXH128_hash_t hash = XXH3_128bits_withSeed(name.data(), sizeof name, header->salt);
    piece.key = {hash.high64, hash.low64};
    piece.place = index.Find(piece.key.low);
    wanted += piece.unit_bytes;
    // Asking for all at once keeps the disk's queue full, but is a waste if they are in memory.
    if (piece.place && found++ % 8 == 1 && !cold) cold = data_.IsCold(piece.place->position());
  }
  for (const CachePiece& piece : cold ? pieces : std::span<CachePiece>()) {
    if (piece.place) data_.Prefetch(piece.place->position(), StoredSize(piece.unit_bytes));
  }
  const SegmentRecord::Touch now{header->retention.clock + (unreported_ += wanted), WallNanos()};
  const auto margins = std::make_unique_for_overwrite<char[]>(rpc::BlockScatter::kMarginBytes);
  for (CachePiece& piece : pieces) {
    if (piece.place && !InterruptScope::Poll()) {
      piece.hit = ReadPiece(piece, margins.get());
      if (!piece.hit) {
        index.Erase(piece.key.low);
      } else if ((hit_bytes_ += piece.unit_bytes) % kTouchBytes < piece.unit_bytes) {
        WriteRecord(segments_, CacheSpace::OffsetOf(piece.place->segment), now);
      }
    }
    piece.place.reset();
  }
  if (unreported_ > kSegmentBytes) Change([](CacheHeader&) {});
}

void NodeCache::Reserve(std::span<CachePiece* const> missed) {
  Change([&](CacheHeader& header) {
    Retention retention(index_, header);
    CacheSpace space(segments_, data_, header, retention);
    std::unordered_set<uint64_t> seen = {0};  // Read gives no key if it has no header.
    for (CachePiece* piece : missed) {
      if (!seen.insert(piece->key.low).second) continue;
      piece->place = space.Allocate(StoredSize(piece->unit_bytes));
      if (!piece->place) retention.NoteRefused(piece->key.low);
    }
  });
}

void NodeCache::Store(std::span<CachePiece* const> missed) {
  std::vector<const CachePiece*> written;
  for (const CachePiece* piece : missed) {
    if (!piece->place || piece->fetched.empty()) continue;
    rpc::BlockGather blocks(piece->key, piece->fetched);
    const std::span<iovec> parts = blocks.Next();
    const ssize_t count = pwritev(data_.fd(), parts.data(), static_cast<int>(parts.size()),
                                  static_cast<off_t>(piece->place->position()));
    if (std::cmp_not_equal(count, BytesIn(parts))) break;
    written.push_back(piece);
  }
  if (written.empty()) return;
  Change([&](CacheHeader& header) {
    const Retention retention(index_, header);
    const CacheSpace space(segments_, data_, header, retention);
    CacheIndex index(index_, header);
    index.Fit();
    for (const CachePiece* piece : written)
      index.Insert(piece->key.low, *piece->place,
                   [&](CachePlace old) { return space.IsLive(old); });
  });
}

void NodeCache::Release() {
  Change([this](CacheHeader& header) { Retention(index_, header).Release(); });
}

uint64_t NodeCache::max_data_bytes() const {
  const std::optional<CacheHeader> header = ReadHeader();
  return header ? header->max_data_bytes() : 0;
}

}  // namespace kestrelfs::libfs
