#include "common/kv/commit_log.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <memory>
#include <optional>
#include <utility>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/base/limits.h"
#include "common/base/status.h"

namespace kestrelfs::kv {

namespace {

constexpr size_t kLogBlockBytes = 4 * kKiB;
constexpr size_t kLogGrowthBytes = 256 * kKiB;
constexpr size_t kLogHeaderBytes = 16;  // The epoch, a checksum and the length of the body.
constexpr size_t kLogEntryBytes = 12;   // The table, and the lengths of the key and the value.
constexpr uint32_t kDeletion = UINT32_MAX;

// Memory that starts on a block boundary, as direct I/O needs.
class AlignedBuffer {
 public:
  explicit AlignedBuffer(size_t size)
      : storage_(std::make_unique_for_overwrite<char[]>(size + kLogBlockBytes)) {}

  char* data() const {
    return storage_.get() + -reinterpret_cast<uintptr_t>(storage_.get()) % kLogBlockBytes;
  }

 private:
  const std::unique_ptr<char[]> storage_;
};

size_t RoundUp(size_t size, size_t unit) { return (size + unit - 1) / unit * unit; }

uint32_t RecordCrc(uint64_t epoch, size_t offset, std::string_view body) {
  return Crc32c(body, Crc32c(EncodeU64Pair(epoch, offset)));
}

std::optional<std::string_view> BodyAt(std::string_view log, uint64_t epoch, size_t offset) {
  Decoder record(log.substr(offset));
  // A checksum alone would let one old record in four billion through.
  if (record.U64() != epoch) return std::nullopt;
  const uint32_t crc = record.U32();
  const uint32_t length = record.U32();
  const std::string_view body = record.rest().substr(0, length);
  if (length == 0 || body.size() != length || RecordCrc(epoch, offset, body) != crc)
    return std::nullopt;
  return body;
}

absl::Status DecodeBody(std::string_view body, Changes& changes) {
  while (!body.empty()) {
    Decoder entry(body);
    const uint32_t table = entry.U32();
    const size_t key_size = entry.U32();
    const uint32_t value_size = entry.U32();
    const size_t size = key_size + (value_size == kDeletion ? 0 : value_size);
    body = entry.rest();
    if (table >= changes.size() || size > body.size())
      return Error(EIO, "the commit log is malformed");
    Change& change = changes[table][std::string(body.substr(0, key_size))];
    change = value_size == kDeletion ? Change() : Change(body.substr(key_size, value_size));
    body.remove_prefix(size);
  }
  return absl::OkStatus();
}

uint64_t SuccessorOf(uint64_t epoch, size_t length) { return epoch + 1 + length / kLogBlockBytes; }

absl::Status DamagedLog() { return Error(EIO, "a record of the commit log fails its checksum"); }

// Gives the length of the epoch's records.
absl::StatusOr<size_t> ReplayHalf(std::string_view log, uint64_t epoch, Changes& changes) {
  size_t length = 0;
  for (size_t offset = 0; offset < log.size();) {
    const std::optional<std::string_view> body = BodyAt(log, epoch, offset);
    if (body && offset != length) return DamagedLog();
    if (body) KFS_RETURN_IF_ERROR(DecodeBody(*body, changes));
    offset += RoundUp(kLogHeaderBytes + (body ? body->size() : 0), kLogBlockBytes);
    if (body) length = offset;
  }
  return length;
}

}  // namespace

absl::Status CommitLog::Replay(uint64_t epoch, Changes& changes) const {
  struct stat info;
  if (fstat(file_.fd(), &info) != 0) return SystemError("cannot read the commit log");
  std::string log(info.st_size, '\0');
  KFS_RETURN_IF_ERROR(file_.ReadAt(log, 0).status());
  const size_t middle = std::min(log.size(), kMaxLogBytes);
  const std::array halves = {std::string_view(log).substr(0, middle),
                             std::string_view(log).substr(middle)};
  size_t length = 0;
  for (const std::string_view half : halves) {
    KFS_ASSIGN_OR_RETURN(const size_t own, ReplayHalf(half, epoch, changes));
    length += own;
  }
  const uint64_t successor = SuccessorOf(epoch, length);
  for (const std::string_view half : halves) {
    // It follows on records that have been lost.
    const uint64_t first = Decoder(half).U64();
    if (first > successor && first <= SuccessorOf(epoch, kMaxLogBytes) && BodyAt(half, first, 0))
      return DamagedLog();
    KFS_RETURN_IF_ERROR(ReplayHalf(half, successor, changes).status());
  }
  return absl::OkStatus();
}

std::optional<uint64_t> CommitLog::Turn() {
  if (!usable_) return std::nullopt;
  half_ = 1 - half_;
  return epoch_ = SuccessorOf(epoch_, std::exchange(end_, 0));
}

void CommitLog::Restart(uint64_t epoch) {
  half_ = 0;
  epoch_ = epoch;
  end_ = 0;
  usable_ = true;
  // The log is never read again, and going through the page cache only costs time. A file system
  // that refuses this works without it.
  fcntl(file_.fd(), F_SETFL, O_DIRECT);
}

absl::StatusOr<bool> CommitLog::Append(const Changes& changes) {
  size_t length = 0;
  for (const TableChanges& table : changes) {
    for (const auto& [key, change] : table)
      length += kLogEntryBytes + key.size() + (change ? change->size() : 0);
  }
  const size_t size = RoundUp(kLogHeaderBytes + length, kLogBlockBytes);
  if (!usable_ || end_ + size > kMaxLogBytes) return false;
  if (!Extend(end_ + size).ok()) return false;  // LMDB may still have free pages.

  const AlignedBuffer record(size);
  char* const body = record.data() + kLogHeaderBytes;
  char* next = body;
  for (uint32_t table = 0; table < changes.size(); ++table) {
    for (const auto& [key, change] : changes[table]) {
      const std::array<uint32_t, 3> sizes = {htobe32(table), htobe32(key.size()),
                                             htobe32(change ? change->size() : kDeletion)};
      next = std::copy_n(reinterpret_cast<const char*>(sizes.data()), kLogEntryBytes, next);
      next += key.copy(next, key.size());
      if (change) next += change->copy(next, change->size());
    }
  }
  std::fill(next, record.data() + size, '\0');
  std::string header = EncodeU64(epoch_);
  AppendU32(header, RecordCrc(epoch_, end_, {body, length}));
  AppendU32(header, length);
  header.copy(record.data(), kLogHeaderBytes);

  absl::Status status = file_.WriteAt({record.data(), size}, half_ * kMaxLogBytes + end_);
  if (status.ok()) status = file_.Sync();
  // The record may be on disk or not. The next commit goes to LMDB, and settles that.
  usable_ = status.ok();
  if (!usable_) return Error(EIO, std::string(status.message()));
  end_ += size;
  return true;
}

void CommitLog::Shrink() {
  struct stat info;
  if (!usable_ || end_ != 0 || fstat(file_.fd(), &info) != 0) return;
  if (std::cmp_greater(info.st_size, kLogGrowthBytes) &&
      ftruncate(file_.fd(), kLogGrowthBytes) == 0)
    allocated_ = {std::min(allocated_[0], kLogGrowthBytes), 0};
}

// A sync of blocks that the file already has need not wait for the file system's own journal.
absl::Status CommitLog::Extend(size_t size) {
  size_t& allocated = allocated_[half_];
  if (size <= allocated) return absl::OkStatus();
  const size_t wanted = RoundUp(size, kLogGrowthBytes);
  const AlignedBuffer zeros(wanted - allocated);
  std::fill_n(zeros.data(), wanted - allocated, '\0');
  KFS_RETURN_IF_ERROR(
      file_.WriteAt({zeros.data(), wanted - allocated}, half_ * kMaxLogBytes + allocated));
  allocated = wanted;
  return absl::OkStatus();
}

}  // namespace kestrelfs::kv
