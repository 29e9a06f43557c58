#include "store/segments.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <charconv>
#include <filesystem>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr uint32_t kRecordMagic = 0x4b465231;
constexpr std::string_view kSuffix = ".segment";

constexpr uint64_t kHoleBytes = 4 * kKiB;

uint64_t HolesIn(const std::string& path, uint64_t bytes) {
  struct stat info;
  return stat(path.c_str(), &info) == 0 ? bytes - std::min<uint64_t>(bytes, info.st_blocks * 512)
                                        : 0;
}

}  // namespace

std::string RecordHeader(const BlobId& id, uint32_t size) {
  std::string header;
  AppendU32(header, kRecordMagic);
  header += id.Encode();
  AppendU32(header, size);
  AppendU32(header, Crc32c(header));
  return header;
}

absl::Status Segments::Writable::WriteAt(std::string_view bytes, uint64_t offset) const {
  KFS_RETURN_IF_ERROR(file_.WriteAt(bytes, offset));
  // Only a hint: with this flag alone, a failure is still left for Sync to report.
  if (bytes.size() >= 64 * kKiB) {
    sync_file_range(file_.fd(), static_cast<off_t>(offset), static_cast<off_t>(bytes.size()),
                    SYNC_FILE_RANGE_WRITE);
  }
  return absl::OkStatus();
}

absl::Status Segments::Writable::Sync() {
  if (failed_) return Error(EIO, "an earlier sync of the segment failed");
  absl::Status status = file_.Sync();
  failed_ = !status.ok();
  return status;
}

absl::StatusOr<std::unique_ptr<Segments>> Segments::Open(Scheduler& scheduler,
                                                         const std::string& folder,
                                                         size_t target_bytes,
                                                         uint64_t highest_in_index) {
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  std::unique_ptr<Segments> segments(new Segments(scheduler, folder, target_bytes));
  KFS_RETURN_IF_ERROR(segments->ScanFolder(highest_in_index));
  return segments;
}

absl::Status Segments::ScanFolder(uint64_t highest_in_index) {
  const MutexLock lock(mutex_);
  highest_ = highest_in_index;
  std::error_code error;
  for (std::filesystem::directory_iterator it(folder_, error), end; !error && it != end;
       it.increment(error)) {
    const std::string name = it->path().filename();
    uint64_t number = 0;
    std::from_chars(name.data(), name.data() + name.size(), number, 16);
    if (Cat(folder_, "/", name) != PathOf(number)) continue;
    segments_[number].bytes = it->file_size(error);
    segments_[number].holes = HolesIn(it->path(), segments_[number].bytes);
    highest_ = std::max(highest_, number);
    if (error) break;
  }
  if (error) return Annotate(Error(error.value()), Cat("cannot list ", Quote(folder_)));
  return absl::OkStatus();
}

std::string Segments::PathOf(uint64_t number) const {
  return Cat(folder_, "/", absl::StrFormat("%016x", number), kSuffix);
}

absl::StatusOr<Segments::Reservation> Segments::Reserve(size_t bytes) {
  const MutexLock lock(mutex_);
  if (active_ == nullptr || active_->failed() ||
      segments_[active_->number()].bytes >= target_bytes_) {
    const uint64_t number = ++highest_;
    KFS_ASSIGN_OR_RETURN(LocalFile file,
                         LocalFile::Open(PathOf(number), O_WRONLY | O_CREAT | O_EXCL));
    Segment& segment = segments_[number];
    KFS_RETURN_IF_ERROR(SyncFolder(folder_));
    active_ = std::make_shared<Writable>(number, std::move(file));
    segment.writable = active_;
  }
  uint64_t& end = segments_[active_->number()].bytes;
  end += bytes;
  return Reservation{active_, end - bytes};
}

absl::StatusOr<std::shared_ptr<const LocalFile>> Segments::OpenForReading(uint64_t number) {
  const MutexLock lock(mutex_);
  if (const auto found = readers_.find(number); found != readers_.end()) return found->second;
  KFS_ASSIGN_OR_RETURN(LocalFile file, LocalFile::Open(PathOf(number), O_RDONLY));
  // A blob's neighbours are other files. Connections ask for just the ranges that they need.
  posix_fadvise(file.fd(), 0, 0, POSIX_FADV_RANDOM);
  if (readers_.size() >= kMaxOpenSegments) {
    // Training reads at random, so no victim is better than another.
    readers_.erase(
        std::next(readers_.begin(), static_cast<long>(scheduler_.RandomId() % readers_.size())));
  }
  return readers_[number] = std::make_shared<const LocalFile>(std::move(file));
}

std::vector<Segments::Info> Segments::List() {
  const MutexLock lock(mutex_);
  std::vector<Info> list;
  list.reserve(segments_.size());
  for (const auto& [number, segment] : segments_) {
    list.push_back({number, segment.bytes, !segment.writable.expired(), segment.holes});
  }
  return list;
}

void Segments::Seal(uint64_t number) {
  const MutexLock lock(mutex_);
  if (active_ != nullptr && active_->number() == number) active_ = nullptr;
}

absl::Status Segments::Remove(uint64_t number) {
  const std::string path = PathOf(number);
  if (unlink(path.c_str()) != 0 && errno != ENOENT)
    return SystemError(Cat("cannot remove ", Quote(path)));
  const MutexLock lock(mutex_);
  segments_.erase(number);
  readers_.erase(number);
  return absl::OkStatus();
}

absl::Status Segments::Punch(uint64_t number, std::span<const std::pair<uint64_t, uint64_t>> gaps) {
  KFS_ASSIGN_OR_RETURN(const LocalFile file, LocalFile::Open(PathOf(number), O_WRONLY));
  for (const auto& [start, end] : gaps) {
    // Only whole blocks, so that no live one is written again.
    const uint64_t first = (start + kHoleBytes - 1) / kHoleBytes * kHoleBytes;
    const uint64_t last = end / kHoleBytes * kHoleBytes;
    if (first < last &&
        fallocate(file.fd(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, first, last - first) != 0)
      return SystemError(Cat("cannot free space in ", Quote(PathOf(number))));
  }
  const MutexLock lock(mutex_);
  segments_[number].holes = HolesIn(PathOf(number), segments_[number].bytes);
  return absl::OkStatus();
}

}  // namespace kestrelfs::store
