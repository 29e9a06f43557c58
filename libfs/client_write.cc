// Writing whole files: the blobs are made durable, and then the metadata that names them.
#include <array>

#include "absl/container/flat_hash_set.h"
#include "common/checksum.h"
#include "common/strings.h"
#include "kestrelfs/client.h"
#include "libfs/batch.h"
#include "libfs/content_io.h"
#include "libfs/path_error.h"

namespace kestrelfs {

namespace {

// Bounds the copies of tiny files that one window makes.
constexpr size_t kMaxWindowHeadBytes = 4 * kMiB;

struct Upload {
  std::string_view path;
  const WriteOptions* options;
  v1::Content content;
  absl::Status status;
};

void SetHead(std::string_view data, v1::Content& content) {
  content.set_head(data.data(), data.size());
  content.set_head_crc(Crc32c(data));
}

// Gives names to the uploads that are still OK, and sets their statuses. Returns any outage.
absl::Status Publish(const libfs::Context& context, libfs::Transport& transport,
                     std::span<Upload> uploads) {
  libfs::Batch batch(context);
  for (Upload& upload : uploads) {
    if (!upload.status.ok()) continue;
    v1::WriteFileOp& write = *batch.Add(upload.path).mutable_write_file();
    // Lent, not given: the batch's arena does not free it.
    write.unsafe_arena_set_allocated_content(&upload.content);
    batch.SetMode(upload.options->mode, upload.options->apply_umask, *write.mutable_mode());
    write.set_recreate(upload.options->recreate);
    if (upload.options->mtime_ns) write.set_mtime_ns(*upload.options->mtime_ns);
  }
  batch.Run();
  std::vector<const v1::Content*> unused;
  size_t sent = 0;
  for (Upload& upload : uploads) {
    if (!upload.status.ok()) continue;
    const v1::Result& result = *batch.result(sent++);
    upload.status = rpc::StatusOf(result);
    if (!upload.status.ok() && !rpc::IsTransient(result) && !libfs::MayHaveRun(result))
      unused.push_back(&upload.content);
  }
  libfs::AbandonBlobs(transport, unused);
  return batch.Outage();
}

// How many of the items go together. A repeated path waits for the next window, and so wins.
size_t WindowLength(std::span<const WriteItem> items) {
  if (items.size() == 1) return 1;
  absl::flat_hash_set<absl::string_view> paths;
  size_t head_bytes = 0;
  for (const WriteItem& item : items) {
    if (paths.size() == kBatchWindow || head_bytes >= kMaxWindowHeadBytes ||
        !paths.insert(ToAbsl(item.path)).second)
      break;
    if (item.data.size() <= kMaxHeadBytes) head_bytes += item.data.size();
  }
  return paths.size();
}

// Appends a status for each item, unless it fails at once. Returns any outage.
absl::Status WriteWindow(const libfs::Context& context, std::span<const WriteItem> items,
                         std::vector<absl::Status>& statuses) {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context.session());
  libfs::Transport& transport = session->transport();
  KFS_ASSIGN_OR_RETURN(const rpc::ViewPtr view, transport.View());
  std::vector<Upload> uploads;
  std::vector<rpc::BlobJob> jobs;
  std::vector<size_t> first_job = {0};
  uploads.reserve(items.size());
  for (const WriteItem& item : items) {
    v1::Content& content = uploads.emplace_back(Upload{item.path, &item.options}).content;
    if (item.data.size() <= kMaxHeadBytes) {
      SetHead(item.data, content);
    } else {
      libfs::PlanWrite(transport, *view, item.data, 0, content, jobs);
    }
    first_job.push_back(jobs.size());
  }
  transport.Transfer(rpc::BlobVerb::kPut, jobs);
  for (size_t i = 0; i < items.size(); ++i) {
    uploads[i].status =
        libfs::FirstFailure(std::span(jobs).subspan(first_job[i], first_job[i + 1] - first_job[i]));
  }
  absl::Status outage = libfs::OutageOf(jobs);
  if (outage.ok()) {
    outage = Publish(context, transport, uploads);
  } else {
    for (Upload& upload : uploads) upload.status.Update(outage);
  }
  for (const Upload& upload : uploads) statuses.push_back(libfs::About(upload.path, upload.status));
  return outage;
}

}  // namespace

std::vector<absl::Status> Client::WriteMany(std::span<const WriteItem> items) const {
  std::vector<absl::Status> statuses;
  statuses.reserve(items.size());
  absl::Status outage;
  while (statuses.size() < items.size() && outage.ok()) {
    const std::span<const WriteItem> rest = items.subspan(statuses.size());
    outage = WriteWindow(*context_, rest.first(WindowLength(rest)), statuses);
  }
  while (statuses.size() < items.size())
    statuses.push_back(libfs::About(items[statuses.size()].path, outage));
  return statuses;
}

absl::Status Client::WriteFile(std::string_view path, std::string_view data,
                               const WriteOptions& options) const {
  return WriteMany(std::array{WriteItem{path, data, options}}).front();
}

absl::Status Client::WriteFileFrom(
    std::string_view path, const std::function<absl::StatusOr<size_t>(std::span<char>)>& source,
    const WriteOptions& options) const {
  KFS_ASSIGN_OR_RETURN(libfs::Session * session, context_->session());
  libfs::Transport& transport = session->transport();
  const auto buffer = std::make_unique_for_overwrite<char[]>(kMaxWriteBackBytes);
  Upload upload{path, &options};
  for (uint64_t offset = 0;; offset += kMaxWriteBackBytes) {
    const absl::StatusOr<size_t> count = source({buffer.get(), kMaxWriteBackBytes});
    if (!count.ok()) {
      libfs::AbandonBlobs(transport, std::array<const v1::Content*, 1>{&upload.content});
      return count.status();
    }
    const std::string_view data(buffer.get(), *count);
    if (offset == 0 && *count < kMaxWriteBackBytes) return WriteFile(path, data, options);
    KFS_RETURN_IF_ERROR(
        libfs::About(path, libfs::StoreBlobs(transport, data, offset, upload.content)));
    if (*count < kMaxWriteBackBytes) break;
  }
  Publish(*context_, transport, {&upload, 1}).IgnoreError();  // An outage is in the status too.
  return libfs::About(path, upload.status);
}

}  // namespace kestrelfs
