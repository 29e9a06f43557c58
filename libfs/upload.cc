#include "libfs/upload.h"

#include <array>

#include "common/base/checksum.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/rules/acl.h"
#include "libfs/file/content_io.h"
#include "libfs/namespace/batch.h"
#include "libfs/namespace/file_info.h"
#include "libfs/namespace/path_error.h"
#include "libfs/namespace/replacement.h"

namespace kestrelfs::libfs {

namespace {

void SetHead(std::string_view data, v1::Content& content) {
  content.set_head(data.data(), data.size());
  content.set_head_crc(Crc32c(data));
}

// Plain attributes go before the mode, which may forbid setting them, and the owner too.
void AddExtras(const WriteOptions& options, v1::WriteFileOp& write) {
  const WriteExtras& extras = *options.extras;
  write.set_content_tag(Bounded(extras.content_tag));
  if (extras.expected) SetExpectation(*extras.expected, *write.mutable_expected());
  if (extras.exact_mode) {
    v1::SetAttrOp& plain = *write.add_attributes();
    plain.set_permissions(S_IRUSR | S_IWUSR);
    plain.mutable_xattr()->set_name(std::string(kAccessAclName));
  }
  for (const bool acls : {false, true}) {
    for (const Xattr& xattr : extras.xattrs) {
      if ((xattr.name == kAccessAclName) != acls) continue;
      v1::SetAttrOp::XattrChange& change = *write.add_attributes()->mutable_xattr();
      change.set_name(Bounded(xattr.name));
      change.set_value(xattr.value.substr(0, kMaxXattrValueBytes + 1));
    }
  }
  if (!extras.uid && !extras.gid && !extras.atime_ns && !extras.exact_mode) return;
  v1::SetAttrOp& last = *write.add_attributes();
  if (extras.uid) last.set_uid(*extras.uid);
  if (extras.gid) last.set_gid(*extras.gid);
  if (extras.atime_ns) last.set_atime_ns(*extras.atime_ns);
  if (extras.exact_mode) last.set_permissions(options.mode);
}

void AddWrite(Upload& upload, Batch& batch) {
  const WriteOptions& options = *upload.options;
  v1::Op& op = batch.Add(upload.path);
  if (upload.clone != nullptr) {
    SetHandle(upload.clone->source, *op.mutable_clone()->mutable_source());
    op.mutable_clone()->mutable_source()->set_check_access(true);
    if (upload.clone->source_version)
      op.mutable_clone()->set_source_version(*upload.clone->source_version);
  }
  v1::WriteFileOp& write =
      op.has_clone() ? *op.mutable_clone()->mutable_write() : *op.mutable_write_file();
  // Lent, not given: the batch's arena does not free it.
  write.unsafe_arena_set_allocated_content(&upload.content);
  batch.SetMode(options.mode, options.apply_umask, *write.mutable_mode());
  write.set_recreate(options.recreate);
  write.set_renew(upload.old_file == OldFile::kRenew);
  if (options.mtime_ns) write.set_mtime_ns(*options.mtime_ns);
  if (options.extras != nullptr) AddExtras(options, write);
  if (upload.vacated && write.has_expected()) write.mutable_expected()->Clear();
}

// Returns whether it has removed what made the upload fail: a hard link, or a missing directory.
bool FixCauseOfFailure(const Context& context, Upload& upload) {
  constexpr int kMostTries = 64;  // Others may remove an empty directory as fast as it is made.
  const WriteExtras* const extras = upload.options->extras.get();
  if (++upload.tries == kMostTries) return false;
  if (ErrorNumber(upload.status) == EMLINK) {
    upload.status = RunOne(context, [&](Batch& batch) {
      v1::UnlinkOp& unlink = *batch.Add(upload.path).mutable_unlink();
      if (extras != nullptr && extras->expected)
        SetExpectation(*extras->expected, *unlink.mutable_expected());
    });
    upload.vacated = true;
  } else if (ErrorNumber(upload.status) == ENOENT && extras != nullptr && extras->make_directory) {
    upload.status = extras->make_directory();
  } else {
    return false;
  }
  return upload.status.ok();
}

// It goes by way of another name, so that the hard link stays if the write fails.
absl::Status ReplaceLink(const Context& context, Transport& transport, const Upload& upload) {
  const std::string aside = JoinPath(ParentPath(upload.path), Cat(".kestrelfs-", RandomId()));
  Upload written{aside, upload.options, upload.content, OldFile::kRewrite, upload.clone};
  KFS_RETURN_IF_ERROR(Publish(context, transport, {&written, 1}));
  KFS_RETURN_IF_ERROR(written.status);
  absl::Status renamed = RunOne(context, [&](Batch& batch) {
    v1::Op& op = batch.AddForCoordinator(aside);
    op.mutable_rename()->set_new_path(Bounded(upload.path));
    if (op.has_base()) *op.mutable_rename()->mutable_new_base() = op.base();
  });
  if (!renamed.ok())
    RunOne(context, [&](Batch& batch) { batch.Add(aside).mutable_unlink(); }).IgnoreError();
  return renamed;
}

absl::Status RenewLink(const Context& context, Transport& transport, const Upload& upload) {
  const absl::StatusOr<Replacement> replacement =
      ReplacementOf(context, upload.path, *upload.options);
  if (replacement.ok())
    return ReplaceLink(context, transport,
                       {replacement->path, &replacement->options, upload.content});
  AbandonBlobs(transport, std::array{&upload.content});
  return replacement.status();
}

}  // namespace

absl::Status Publish(const Context& context, Transport& transport, std::span<Upload> uploads) {
  Batch batch(context);
  for (Upload& upload : uploads) {
    if (upload.status.ok()) AddWrite(upload, batch);
  }
  batch.Run();

  std::vector<const v1::Content*> unused;
  size_t sent = 0;
  for (Upload& upload : uploads) {
    if (!upload.status.ok()) continue;
    const v1::Result& result = *batch.result(sent++);
    upload.status = rpc::StatusOf(result);
    if (upload.status.ok() || MayHaveRun(result)) continue;
    const WriteExtras* const extras = upload.options->extras.get();
    if (ErrorNumber(upload.status) == EMLINK && (extras == nullptr || !extras->expected)) {
      upload.status =
          (upload.options->recreate ? ReplaceLink : RenewLink)(context, transport, upload);
    } else if (FixCauseOfFailure(context, upload)) {
      Publish(context, transport, {&upload, 1}).IgnoreError();  // It is in the status too.
    } else {
      unused.push_back(&upload.content);
    }
  }
  AbandonBlobs(transport, unused);
  return batch.Outage();
}

absl::Status WriteWindow(const Context& context, std::span<const WriteItem> items,
                         std::vector<absl::Status>& statuses, OldFile old_file) {
  KFS_ASSIGN_OR_RETURN(Session * session, context.session());
  Transport& transport = session->transport();
  std::vector<Upload> uploads;
  std::vector<rpc::BlobJob> jobs;
  std::vector<size_t> first_job = {0};
  uploads.reserve(items.size());
  for (const WriteItem& item : items) {
    v1::Content& content =
        uploads.emplace_back(Upload{item.path, &item.options, {}, old_file}).content;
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
