// Reading whole files and ranges: one round to the MNodes, and then one to the data nodes.
#include <algorithm>
#include <cstring>

#include "absl/container/flat_hash_map.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/client.h"
#include "libfs/file/content_io.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

using Allocate = std::function<void(std::span<ReadSlot>)>;

struct PendingRead {
  size_t index;
  size_t file;  // Its number in the window, which the ranges of one path share.
  // The file in which the last try found a blob gone.
  uint64_t inode_id = 0;
  uint64_t version = 0;
};

// One call of ReadManyInto or ReadRangesInto, which reads kBatchWindow files at a time. It lives on
// the calling thread's stack, and borrows all of its arguments.
class BatchReader {
 public:
  // One of `paths` and `ranges` is empty.
  BatchReader(const libfs::Context& context, std::span<const std::string> paths,
              std::span<const FileRange> ranges, const Allocate& allocate)
      : context_(context),
        paths_(paths),
        ranges_(ranges),
        allocate_(allocate),
        statuses_(paths.size() + ranges.size()) {}

  std::vector<absl::Status> Run() {
    const absl::StatusOr<libfs::Session*> session = context_.session();
    if (!session.ok()) return {statuses_.size(), session.status()};
    transport_ = &(*session)->transport();
    while (next_ < statuses_.size() && outage_.ok()) {
      std::vector<PendingRead> window = NextWindow();
      while (!window.empty()) window = Read(window);
    }
    for (; next_ < statuses_.size(); ++next_)
      statuses_[next_] = libfs::Skipped(PathOf(next_), outage_);
    return std::move(statuses_);
  }

 private:
  const std::string& PathOf(size_t index) const {
    return ranges_.empty() ? paths_[index] : ranges_[index].path;
  }
  uint64_t OffsetOf(size_t index) const { return ranges_.empty() ? 0 : ranges_[index].offset; }
  uint64_t CountOf(size_t index, uint64_t size) const {
    if (ranges_.empty()) return size;
    return std::min(ranges_[index].length, size - std::min(size, OffsetOf(index)));
  }

  void Fail(size_t index, const absl::Status& cause) {
    statuses_[index] = libfs::About(PathOf(index), cause);
  }

  std::vector<PendingRead> NextWindow() {
    std::vector<PendingRead> window;
    for (; next_ < paths_.size() && window.size() < kBatchWindow; ++next_)
      window.push_back({next_, window.size()});
    absl::flat_hash_map<absl::string_view, size_t> files;
    for (; next_ < ranges_.size() && window.size() < kRangeWindow; ++next_) {
      const size_t file = files.try_emplace(ranges_[next_].path, files.size()).first->second;
      if (file == kBatchWindow) break;
      window.push_back({next_, file});
    }
    return window;
  }

  // Returns the reads of the files that were replaced or removed between the two rounds.
  std::vector<PendingRead> Read(const std::vector<PendingRead>& window) {
    libfs::Batch batch(context_);
    for (const PendingRead& pending : window) {
      if (pending.file < batch.size()) continue;
      v1::OpenOp& open = *batch.Add(PathOf(pending.index)).mutable_open();
      open.set_read(true);
      open.set_whole(true);
    }
    batch.Run();
    outage_.Update(batch.Outage());

    std::vector<ReadSlot> slots;
    std::vector<size_t> files;
    for (const PendingRead& pending : window) {
      const v1::Result& result = *batch.result(pending.file);
      const v1::Inode& inode = result.inode();
      if (result.error() != 0) {
        Fail(pending.index, rpc::StatusOf(result));
      } else if (S_ISDIR(inode.mode())) {
        Fail(pending.index, Error(EISDIR));
      } else if (inode.id() == pending.inode_id && inode.version() == pending.version) {
        // The file is as it was, and so the last try's outcome stands.
      } else {
        statuses_[pending.index] = absl::OkStatus();
        slots.push_back({pending.index, CountOf(pending.index, inode.size()), nullptr, inode.id()});
        files.push_back(pending.file);
      }
    }
    if (!slots.empty()) allocate_(slots);
    Fill(slots, files, batch);
    return Settle(slots, files, batch);
  }

  void Fill(const std::vector<ReadSlot>& slots, const std::vector<size_t>& files,
            const libfs::Batch& batch) {
    std::vector<rpc::BlobJob> jobs;
    std::vector<size_t> first_job = {0};
    for (size_t i = 0; i < slots.size(); ++i) {
      const ReadSlot& slot = slots[i];
      const absl::Status planned =
          slot.size == 0 ? absl::OkStatus()
          : slot.data == nullptr
              ? Error(ENOMEM)
              : libfs::PlanRead(batch.result(files[i])->inode().content(), OffsetOf(slot.index),
                                {slot.data, slot.size}, jobs);
      if (!planned.ok()) {
        Fail(slot.index, planned);
        jobs.resize(first_job.back());
      }
      first_job.push_back(jobs.size());
    }
    transport_->Read(jobs);
    outage_.Update(libfs::OutageOf(jobs));
    lost_.assign(batch.size(), false);
    for (size_t i = 0; i < slots.size(); ++i) {
      const absl::Status status = libfs::FirstFailure(
          std::span(jobs).subspan(first_job[i], first_job[i + 1] - first_job[i]));
      if (status.ok()) continue;
      const bool gone = ErrorNumber(status) == ENOENT;
      if (gone) lost_[files[i]] = true;
      Fail(slots[i].index, gone ? libfs::MissingBlob() : status);
    }
  }

  // Counts what was read, and numbers the files that have lost a blob for another try.
  std::vector<PendingRead> Settle(const std::vector<ReadSlot>& slots,
                                  const std::vector<size_t>& files, const libfs::Batch& batch) {
    std::vector<PendingRead> again;
    absl::flat_hash_map<size_t, size_t> numbers;
    std::vector<bool> read(batch.size());
    uint64_t bytes = 0;
    for (size_t i = 0; i < slots.size(); ++i) {
      if (lost_[files[i]]) {
        const v1::Inode& inode = batch.result(files[i])->inode();
        const size_t file = numbers.try_emplace(files[i], numbers.size()).first->second;
        again.push_back({slots[i].index, file, inode.id(), inode.version()});
      } else if (statuses_[slots[i].index].ok()) {
        read[files[i]] = true;
        bytes += slots[i].size;
      }
    }
    transport_->Count(libfs::Counter::kFilesRead, std::ranges::count(read, true));
    transport_->Count(libfs::Counter::kBytesRead, bytes);
    return again;
  }

  const libfs::Context& context_;
  libfs::Transport* transport_ = nullptr;
  const std::span<const std::string> paths_;
  const std::span<const FileRange> ranges_;
  const Allocate& allocate_;
  std::vector<absl::Status> statuses_;
  size_t next_ = 0;
  std::vector<bool> lost_;  // Which files of the window have lost a blob.
  absl::Status outage_;
};

std::vector<absl::StatusOr<Buffer>> ReadBuffers(const libfs::Context& context,
                                                std::span<const std::string> paths,
                                                std::span<const FileRange> ranges) {
  std::vector<absl::StatusOr<Buffer>> buffers(paths.size() + ranges.size());
  const Allocate allocate = [&](std::span<ReadSlot> slots) {
    libfs::BufferPool& pool = (*context.session())->pool();
    for (ReadSlot& slot : slots) {
      std::optional<Buffer> buffer = pool.Take(slot.size);
      if (!buffer) continue;
      slot.data = buffer->data();
      buffers[slot.index] = *std::move(buffer);
    }
  };
  const std::vector<absl::Status> statuses = BatchReader(context, paths, ranges, allocate).Run();
  for (size_t i = 0; i < buffers.size(); ++i) {
    if (!statuses[i].ok()) buffers[i] = statuses[i];
  }
  return buffers;
}

}  // namespace

std::vector<absl::Status> Client::ReadManyInto(std::span<const std::string> paths,
                                               const Allocate& allocate) const {
  return BatchReader(*context_, paths, {}, allocate).Run();
}

std::vector<absl::StatusOr<Buffer>> Client::ReadMany(std::span<const std::string> paths) const {
  return ReadBuffers(*context_, paths, {});
}

absl::StatusOr<Buffer> Client::ReadFile(std::string_view path) const {
  const std::string only(path);
  return std::move(ReadMany({&only, 1}).front());
}

std::vector<absl::Status> Client::ReadRangesInto(std::span<const FileRange> ranges,
                                                 const Allocate& allocate) const {
  return BatchReader(*context_, {}, ranges, allocate).Run();
}

std::vector<absl::StatusOr<Buffer>> Client::ReadRanges(std::span<const FileRange> ranges) const {
  return ReadBuffers(*context_, {}, ranges);
}

std::vector<absl::StatusOr<size_t>> Client::ReadRangesInto(std::span<const FileRange> ranges,
                                                           std::span<char> buffer) const {
  std::vector<std::optional<ReadSlot>> places;
  std::vector<absl::Status> statuses;
  // A file that changes its size meanwhile moves all that follows it.
  for (bool moved = true; moved;) {
    moved = false;
    places.assign(ranges.size(), std::nullopt);
    std::span<char> room = buffer;
    statuses = ReadRangesInto(ranges, [&](std::span<ReadSlot> slots) {
      for (ReadSlot& slot : slots) {
        std::optional<ReadSlot>& place = places[slot.index];
        if (!place) {
          place = slot;
          if (slot.size > room.size()) continue;
          place->data = room.data();
          room = room.subspan(slot.size);
        }
        moved |= place->size != slot.size;
        if (!moved) slot.data = place->data;
      }
    });
  }
  std::vector<absl::StatusOr<size_t>> counts;
  counts.reserve(ranges.size());
  char* end = buffer.data();
  for (size_t i = 0; i < ranges.size(); ++i) {
    const ReadSlot place = places[i].value_or(ReadSlot());
    if (place.size > 0 && place.data == nullptr) {
      counts.emplace_back(
          libfs::About(ranges[i].path,
                       Error(ERANGE, Cat("a buffer of ", buffer.size(), " bytes is too small"))));
    } else if (!statuses[i].ok()) {
      counts.emplace_back(statuses[i]);
    } else {
      if (place.size > 0 && place.data != end) std::memmove(end, place.data, place.size);
      end += place.size;
      counts.emplace_back(place.size);
    }
  }
  return counts;
}

}  // namespace kestrelfs
