#include "libfs/upload.h"

#include "common/checksum.h"
#include "common/limits.h"
#include "libfs/batch.h"
#include "libfs/content_io.h"
#include "libfs/path_error.h"

namespace kestrelfs::libfs {

namespace {

void SetHead(std::string_view data, v1::Content& content) {
  content.set_head(data.data(), data.size());
  content.set_head_crc(Crc32c(data));
}

}  // namespace

absl::Status Publish(const Context& context, Transport& transport, std::span<Upload> uploads) {
  Batch batch(context);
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
    if (result.error() == EMLINK) {
      upload.status = RunOne(context, [&](Batch& one) { one.Add(upload.path).mutable_unlink(); });
      if (upload.status.ok()) {
        Publish(context, transport, {&upload, 1}).IgnoreError();  // It is in the status too.
        continue;
      }
    }
    if (!upload.status.ok() && !MayHaveRun(result)) unused.push_back(&upload.content);
  }
  AbandonBlobs(transport, unused);
  return batch.Outage();
}

absl::Status WriteWindow(const Context& context, std::span<const WriteItem> items,
                         std::vector<absl::Status>& statuses) {
  KFS_ASSIGN_OR_RETURN(Session * session, context.session());
  Transport& transport = session->transport();
  std::vector<Upload> uploads;
  std::vector<rpc::BlobJob> jobs;
  std::vector<size_t> first_job = {0};
  uploads.reserve(items.size());
  for (const WriteItem& item : items) {
    v1::Content& content = uploads.emplace_back(Upload{item.path, &item.options}).content;
    if (item.data.size() <= kMaxHeadBytes) {
      SetHead(item.data, content);
    } else {
      PlanWrite(transport, item.data, 0, content, jobs);
    }
    first_job.push_back(jobs.size());
  }
  std::optional<WritesInFlight::Entry> in_flight;
  if (!jobs.empty()) in_flight.emplace(transport.writes());
  transport.Store(jobs);
  for (size_t i = 0; i < items.size(); ++i) {
    uploads[i].status =
        FirstFailure(std::span(jobs).subspan(first_job[i], first_job[i + 1] - first_job[i]));
  }
  absl::Status outage = OutageOf(jobs);
  if (outage.ok()) {
    outage = Publish(context, transport, uploads);
  } else {
    std::vector<const v1::Content*> unused;
    for (Upload& upload : uploads) {
      upload.status.Update(outage);
      unused.push_back(&upload.content);
    }
    if (ErrorNumber(outage) == EINTR) AbandonBlobs(transport, unused);
  }
  for (const Upload& upload : uploads) statuses.push_back(About(upload.path, upload.status));
  return outage;
}

}  // namespace kestrelfs::libfs
