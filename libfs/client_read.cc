// Reading whole files: one round to the MNodes, and then one to the data nodes.
#include "common/base/limits.h"
#include "common/base/status.h"
#include "kestrelfs/client.h"
#include "libfs/file/content_io.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/path_error.h"

namespace kestrelfs {

namespace {

using Allocate = std::function<void(std::span<ReadSlot>)>;

struct PendingRead {
  size_t index;
  // The file in which the last try found a blob gone.
  uint64_t inode_id = 0;
  uint64_t version = 0;
};

// One call of ReadManyInto, which reads kBatchWindow files at a time. It lives on the calling
// thread's stack, and borrows all of its arguments.
class BatchReader {
 public:
  BatchReader(const libfs::Context& context, libfs::Transport& transport,
              std::span<const std::string> paths, const Allocate& allocate)
      : context_(context),
        transport_(transport),
        paths_(paths),
        allocate_(allocate),
        statuses_(paths.size()) {}

  std::vector<absl::Status> Run() {
    size_t next = 0;
    while (next < paths_.size() && outage_.ok()) {
      std::vector<PendingRead> window;
      for (; next < paths_.size() && window.size() < kBatchWindow; ++next) window.push_back({next});
      while (!window.empty()) window = Read(window);
    }
    for (; next < paths_.size(); ++next) statuses_[next] = libfs::Skipped(paths_[next], outage_);
    return std::move(statuses_);
  }

 private:
  void Fail(size_t index, const absl::Status& cause) {
    statuses_[index] = libfs::About(paths_[index], cause);
  }

  // Returns the files that were replaced or removed between the two rounds.
  std::vector<PendingRead> Read(const std::vector<PendingRead>& window) {
    libfs::Batch batch(context_);
    for (const PendingRead& pending : window) {
      v1::OpenOp& open = *batch.Add(paths_[pending.index]).mutable_open();
      open.set_read(true);
      open.set_whole(true);
    }
    batch.Run();
    outage_.Update(batch.Outage());

    std::vector<ReadSlot> slots;
    std::vector<const v1::Inode*> inodes;
    for (size_t i = 0; i < window.size(); ++i) {
      const v1::Result& result = *batch.result(i);
      const v1::Inode& inode = result.inode();
      if (result.error() != 0) {
        Fail(window[i].index, rpc::StatusOf(result));
      } else if (S_ISDIR(inode.mode())) {
        Fail(window[i].index, Error(EISDIR));
      } else if (inode.id() == window[i].inode_id && inode.version() == window[i].version) {
        Fail(window[i].index, libfs::MissingBlob());
      } else {
        slots.push_back({window[i].index, inode.size(), nullptr, inode.id()});
        inodes.push_back(&inode);
      }
    }
    if (!slots.empty()) allocate_(slots);
    return Fill(slots, inodes);
  }

  std::vector<PendingRead> Fill(const std::vector<ReadSlot>& slots,
                                const std::vector<const v1::Inode*>& inodes) {
    std::vector<rpc::BlobJob> jobs;
    std::vector<size_t> first_job = {0};
    for (size_t i = 0; i < slots.size(); ++i) {
      const ReadSlot& slot = slots[i];
      const absl::Status planned =
          slot.data == nullptr && slot.size > 0
              ? Error(ENOMEM)
              : libfs::PlanRead(inodes[i]->content(), 0, {slot.data, slot.size}, jobs);
      if (!planned.ok()) {
        Fail(slot.index, planned);
        jobs.resize(first_job.back());
      }
      first_job.push_back(jobs.size());
    }
    transport_.Load(jobs);
    outage_.Update(libfs::OutageOf(jobs));

    std::vector<PendingRead> again;
    for (size_t i = 0; i < slots.size(); ++i) {
      const absl::Status status = libfs::FirstFailure(
          std::span(jobs).subspan(first_job[i], first_job[i + 1] - first_job[i]));
      if (ErrorNumber(status) == ENOENT) {
        again.push_back({slots[i].index, inodes[i]->id(), inodes[i]->version()});
      } else if (!status.ok()) {
        Fail(slots[i].index, status);
      }
    }
    return again;
  }

  const libfs::Context& context_;
  libfs::Transport& transport_;
  const std::span<const std::string> paths_;
  const Allocate& allocate_;
  std::vector<absl::Status> statuses_;
  absl::Status outage_;
};

}  // namespace

std::vector<absl::Status> Client::ReadManyInto(std::span<const std::string> paths,
                                               const Allocate& allocate) const {
  const absl::StatusOr<libfs::Session*> session = context_->session();
  if (!session.ok()) return {paths.size(), session.status()};
  return BatchReader(*context_, (*session)->transport(), paths, allocate).Run();
}

std::vector<absl::StatusOr<Buffer>> Client::ReadMany(std::span<const std::string> paths) const {
  std::vector<absl::StatusOr<Buffer>> buffers(paths.size());
  const std::vector<absl::Status> statuses = ReadManyInto(paths, [&](std::span<ReadSlot> slots) {
    libfs::BufferPool& pool = (*context_->session())->pool();
    for (ReadSlot& slot : slots) {
      std::optional<Buffer> buffer = pool.Take(slot.size);
      if (!buffer) continue;
      slot.data = buffer->data();
      buffers[slot.index] = *std::move(buffer);
    }
  });
  for (size_t i = 0; i < paths.size(); ++i) {
    if (!statuses[i].ok()) buffers[i] = statuses[i];
  }
  return buffers;
}

absl::StatusOr<Buffer> Client::ReadFile(std::string_view path) const {
  const std::string only(path);
  return std::move(ReadMany({&only, 1}).front());
}

}  // namespace kestrelfs
