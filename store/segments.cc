#include "store/segments.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <tuple>

#include "absl/container/inlined_vector.h"
#include "absl/strings/str_format.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr uint32_t kRecordMagic = 0x4b465231;
constexpr std::string_view kSuffix = ".segment";

constexpr uint64_t kHoleBytes = 4 * kKiB;

uint64_t SerialOf(uint64_t segment) { return segment & ((uint64_t{1} << kDiskShift) - 1); }

std::string NameOfSegment(uint64_t number) {
  return Cat(absl::StrFormat("%016x", number), kSuffix);
}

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
                                                         const std::map<uint64_t, uint64_t>& live) {
  std::unique_ptr<Segments> segments(new Segments(scheduler, target_bytes));
  KFS_RETURN_IF_ERROR(segments->AddDisk(0, folder));
  const MutexLock lock(segments->mutex_);
  for (const auto& [number, bytes] : live)
    segments->highest_ = std::max(segments->highest_, SerialOf(number));
  return segments;
}

absl::Status Segments::AddDisk(uint32_t disk, const std::string& folder) {
  KFS_RETURN_IF_ERROR(CreateFolder(folder));
  struct stat info;
  if (stat(folder.c_str(), &info) != 0) return SystemError(Cat("cannot use ", Quote(folder)));
  std::map<uint64_t, Segment> found;
  std::error_code error;
  for (std::filesystem::directory_iterator it(folder, error), end; !error && it != end;
       it.increment(error)) {
    const std::string name = it->path().filename();
    uint64_t number = 0;
    std::from_chars(name.data(), name.data() + name.size(), number, 16);
    if (name != NameOfSegment(number) || DiskOf(number) != disk) continue;
    found[number].bytes = it->file_size(error);
    found[number].holes = HolesIn(it->path(), found[number].bytes);
    if (error) break;
  }
  if (error) return Annotate(Error(error.value()), Cat("cannot list ", Quote(folder)));
  const MutexLock lock(mutex_);
  if (!found.empty()) highest_ = std::max(highest_, SerialOf(found.rbegin()->first));
  segments_.merge(found);
  disks_[disk] = {folder, info.st_dev};
  return absl::OkStatus();
}

void Segments::DropDisk(uint32_t number) {
  auto is_on_it = [&](const auto& segment) { return DiskOf(segment.first) == number; };
  const MutexLock lock(mutex_);
  disks_.erase(number);
  std::erase_if(segments_, is_on_it);
  std::erase_if(readers_, is_on_it);
}

void Segments::CloseDisk(uint32_t number) {
  const MutexLock lock(mutex_);
  disks_.at(number).takes_blobs = false;
}

std::vector<Segments::DiskInfo> Segments::Disks() {
  const MutexLock lock(mutex_);
  std::map<uint32_t, uint64_t> used;
  for (const auto& [number, segment] : segments_)
    used[DiskOf(number)] += segment.bytes - segment.holes;
  std::vector<DiskInfo> list;
  list.reserve(disks_.size());
  for (const auto& [number, disk] : disks_)
    list.push_back({number, disk.takes_blobs, used[number], DiskRoom::Of(disk.folder)});
  return list;
}

DiskRoom Segments::Room() {
  const MutexLock lock(mutex_);
  DiskRoom sum;
  absl::InlinedVector<dev_t, 16> counted;
  for (const auto& [number, disk] : disks_) {
    if (!disk.takes_blobs || std::ranges::count(counted, disk.device) > 0) continue;
    counted.push_back(disk.device);
    const DiskRoom room = DiskRoom::Of(disk.folder);
    sum.free += std::min(room.free, UINT64_MAX / (2 * kMaxDisks));
    sum.reserve += std::min(room.reserve, room.free);
  }
  return sum;
}

std::string Segments::PathIn(uint64_t number) const {
  const auto disk = disks_.find(DiskOf(number));
  return disk == disks_.end() ? "" : Cat(disk->second.folder, "/", NameOfSegment(number));
}

std::string Segments::PathOf(uint64_t number) {
  const MutexLock lock(mutex_);
  return PathIn(number);
}

bool Segments::Has(uint64_t number) {
  const MutexLock lock(mutex_);
  return segments_.contains(number);
}

absl::StatusOr<uint32_t> Segments::ChooseDisk(size_t bytes, std::optional<uint32_t> shunned) {
  if (disks_.size() == 1 && disks_.begin()->second.takes_blobs) return disks_.begin()->first;
  std::optional<std::tuple<bool, bool, double, uint32_t>> best;
  double best_room = 0;
  for (const auto& [number, disk] : disks_) {
    if (!disk.takes_blobs) continue;
    const uint64_t room = DiskRoom::Of(disk.folder).for_data();
    const std::tuple rank(room < bytes, number == shunned, disk.turn, number);
    if (best && *best < rank) continue;
    best = rank;
    best_room = static_cast<double>(room + bytes);
  }
  if (!best) return Error(EIO, "all of the data node's disks have failed");
  const auto [full, last_resort, turn, chosen] = *best;
  // One that was passed over has not saved up turns.
  for (auto& [number, disk] : disks_) disk.turn = std::max(disk.turn - turn, 0.0);
  disks_[chosen].turn = static_cast<double>(bytes) / best_room;
  return chosen;
}

absl::StatusOr<Segments::Reservation> Segments::Reserve(size_t bytes,
                                                        std::optional<uint32_t> shunned) {
  const MutexLock lock(mutex_);
  KFS_ASSIGN_OR_RETURN(const uint32_t chosen, ChooseDisk(bytes, shunned));
  Disk& disk = disks_[chosen];
  if (disk.active == nullptr || disk.active->failed() ||
      segments_[disk.active->number()].bytes >= target_bytes_) {
    const uint64_t number = uint64_t{chosen} << kDiskShift | ++highest_;
    KFS_ASSIGN_OR_RETURN(LocalFile file,
                         LocalFile::Open(PathIn(number), O_WRONLY | O_CREAT | O_EXCL));
    Segment& segment = segments_[number];
    KFS_RETURN_IF_ERROR(SyncFolder(disk.folder));
    disk.active = std::make_shared<Writable>(number, std::move(file));
    segment.writable = disk.active;
  }
  uint64_t& end = segments_[disk.active->number()].bytes;
  end += bytes;
  return Reservation{disk.active, end - bytes};
}

absl::StatusOr<std::shared_ptr<const LocalFile>> Segments::OpenForReading(uint64_t number) {
  const MutexLock lock(mutex_);
  if (const auto found = readers_.find(number); found != readers_.end()) return found->second;
  KFS_ASSIGN_OR_RETURN(LocalFile file, LocalFile::Open(PathIn(number), O_RDONLY));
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
  std::ranges::sort(list, {}, [](const Info& info) { return SerialOf(info.number); });
  return list;
}

void Segments::Seal(uint64_t number) {
  const MutexLock lock(mutex_);
  for (auto& [own, disk] : disks_) {
    if (disk.active != nullptr && disk.active->number() == number) disk.active = nullptr;
  }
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
  if (const auto found = segments_.find(number); found != segments_.end())
    found->second.holes = HolesIn(PathIn(number), found->second.bytes);
  return absl::OkStatus();
}

}  // namespace kestrelfs::store
