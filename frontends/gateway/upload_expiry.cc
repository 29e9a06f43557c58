#include "frontends/gateway/upload_expiry.h"

#include <algorithm>

#include "common/base/interrupt.h"
#include "common/base/log.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/uploads.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

// Between these, the pause from one sweep to the next is a tenth of the age.
constexpr std::chrono::milliseconds kMinUploadSweepPause{100};
constexpr std::chrono::minutes kMaxUploadSweepPause{10};

absl::StatusOr<bool> ChangedSince(const Client& client, const std::string& directory,
                                  int64_t cutoff_ns) {
  for (DirCursor cursor; !cursor.done;) {
    KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> page,
                         client.ReadDirPage(directory, cursor, {.with_info = true}));
    for (const DirEntry& entry : page) {
      if (entry.info && entry.info->mtime_ns > cutoff_ns) return true;
    }
  }
  return false;
}

// The upload is in use, has gone, is of a newer format, or is not for this token to remove.
bool IsLeftToOthers(const absl::Status& status) {
  const std::string code = RefusalOf(status).code;
  return IsAbsent(status) || ErrnoOf(status) == EAGAIN || ErrnoOf(status) == ESTALE ||
         code == "NoSuchUpload" || code == "InvalidRequest" || code == "AccessDenied";
}

}  // namespace

UploadExpiry::UploadExpiry(const Client& client, Duration age)
    : client_(client.At({}, client.fixed_user().value_or(Credentials()))), age_(age) {
  if (age > Duration::zero()) thread_ = SystemScheduler().Start([this] { Run(); });
}

void UploadExpiry::Run() {
  const InterruptScope scope([&] { return stop_.stopped(); });
  const Duration pause =
      std::clamp<Duration>(age_ / 10, kMinUploadSweepPause, kMaxUploadSweepPause);
  FailureLog failures;
  while (!stop_.stopped()) {
    const absl::Status status = Sweep();
    if (!stop_.stopped()) failures.Note("the gateway cannot expire uploads", status);
    stop_.Sleep(pause);
  }
}

absl::Status UploadExpiry::Sweep() {
  int64_t cutoff_ns = WallNanos() - age_.count();
  bool by_cluster_clock = false;
  auto consider = [&](const std::string& id, const FileInfo& directory) -> absl::Status {
    // Its own time is that of its making, so a young upload costs no request.
    if (directory.mtime_ns > cutoff_ns) return absl::OkStatus();
    if (!by_cluster_clock) {
      // The servers have stamped the files, and this machine's clock may be ahead of theirs.
      KFS_ASSIGN_OR_RETURN(const FileInfo touched,
                           client_->SetAndStat(kUploadsDirectory, {.touch = true}));
      cutoff_ns = std::min(cutoff_ns, touched.mtime_ns - age_.count());
      by_cluster_clock = true;
    }
    return directory.mtime_ns > cutoff_ns ? absl::OkStatus()
                                          : ExpireIfIdle(id, directory, cutoff_ns);
  };
  absl::Status failure;  // One upload that cannot go must not keep the rest.
  KFS_RETURN_IF_ERROR(ForEachUpload(*client_, [&](const std::string& id,
                                                  const FileInfo& directory) {
    const absl::Status status = consider(id, directory);
    if (!IsLeftToOthers(status)) failure.Update(status);
    const bool hopeless = InterruptScope::Poll() || RefusalOf(status).code == "ServiceUnavailable";
    return hopeless ? status : absl::OkStatus();
  }));
  return failure;
}

absl::Status UploadExpiry::ExpireIfIdle(const std::string& id, const FileInfo& directory,
                                        int64_t cutoff_ns) {
  // Anyone may make a directory there, so it is removed with no more than its owner's rights.
  const std::unique_ptr<Client> owner =
      client_->At({}, client_->fixed_user().value_or(Credentials{directory.uid, directory.gid}));
  const absl::StatusOr<Upload> upload = ReadUpload(*owner, id);
  // Without its file, it is what a crash has left of an upload's start or removal.
  std::unique_ptr<UploadLock> lock;
  if (RefusalOf(upload.status()).code != "NoSuchUpload") {
    KFS_RETURN_IF_ERROR(upload.status());
    KFS_ASSIGN_OR_RETURN(lock, UploadLock::ForExpiry(*owner, id));
  }
  KFS_ASSIGN_OR_RETURN(const bool active, ChangedSince(*owner, UploadDirectory(id), cutoff_ns));
  if (active) return absl::OkStatus();
  KFS_RETURN_IF_ERROR(RemoveUpload(*owner, id));
  if (!upload.ok()) return absl::OkStatus();
  ++expired_;
  Log(Cat("the upload ", id, " to ", Quote(Cat(upload->bucket, "/", upload->key)), " has expired"));
  return absl::OkStatus();
}

void UploadExpiry::Report(MetricsReport& report) const {
  report.Counter("gateway_expired_uploads_total",
                 "Multipart uploads that were removed for being idle", {}, expired_);
}

}  // namespace kestrelfs::gateway
