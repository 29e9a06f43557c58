#include "frontends/gateway/uploads.h"

#include <thread>

#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "common/base/path.h"
#include "common/base/random.h"
#include "common/security/digest.h"
#include "frontends/gateway/names.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::string_view kUploadFormat = "1";
constexpr size_t kUploadIdBytes = 16;

std::string UploadFile(std::string_view id) {
  return JoinPath(UploadDirectory(id), kUploadFileName);
}

}  // namespace

absl::Status NoSuchUpload() {
  return S3Error(404, "NoSuchUpload",
                 "there is no such upload; it may have been completed or aborted, or have expired");
}

bool IsUploadId(std::string_view text) {
  return text.size() == 2 * kUploadIdBytes &&
         text.find_first_not_of("0123456789abcdef") == std::string_view::npos;
}

std::string UploadDirectory(std::string_view id) { return JoinPath(kUploadsDirectory, id); }

std::string PartPath(const Upload& upload, uint64_t number) {
  return absl::StrFormat("%s/%05d", UploadDirectory(upload.id), number);
}

absl::StatusOr<std::string> StoreUpload(const Call& call, const std::string& headers) {
  const Client& client = call.client();
  std::string id = s3::Hex(security::RandomSecret(kUploadIdBytes));
  absl::Status made = client.Mkdir(UploadDirectory(id), S_IRWXU);
  if (ErrnoOf(made) == ENOENT) {
    made = call.keys.own_client().Mkdir(kUploadsDirectory, S_ISVTX | ACCESSPERMS);
    if (!made.ok() && ErrnoOf(made) != EEXIST)
      return Annotate(made, "multipart uploads need the directory /.s3-uploads, of mode 1777");
    made = client.Mkdir(UploadDirectory(id), S_IRWXU);
  }
  KFS_RETURN_IF_ERROR(made);
  const std::string nul(1, '\0');
  KFS_RETURN_IF_ERROR(client.WriteFile(UploadFile(id), Cat(kUploadFormat, nul, call.target.bucket,
                                                           nul, call.target.key, nul, headers)));
  return id;
}

absl::StatusOr<Upload> ReadUpload(const Client& client, std::string_view id) {
  if (!IsUploadId(id)) return NoSuchUpload();
  const absl::StatusOr<Buffer> bytes = client.ReadFile(UploadFile(id));
  KFS_RETURN_IF_ERROR(IsAbsent(bytes.status()) ? NoSuchUpload() : bytes.status());
  const std::vector<std::string> fields = absl::StrSplit(ToAbsl(bytes->view()), '\0');
  if (fields.size() != 4 || fields[0] != kUploadFormat)
    return InvalidRequest("the upload is damaged, or needs a newer KestrelFS");
  return Upload{fields[1], fields[2], fields[3], std::string(id)};
}

absl::StatusOr<Upload> FindUpload(const Call& call) {
  KFS_ASSIGN_OR_RETURN(Upload upload, ReadUpload(call.client(), call.target.Text("uploadId")));
  if (upload.bucket != call.target.bucket || upload.key != call.target.key) return NoSuchUpload();
  return upload;
}

absl::Status RemoveUpload(const Client& client, std::string_view id) {
  if (absl::Status unlinked = client.Unlink(UploadFile(id)); !unlinked.ok() && !IsAbsent(unlinked))
    return unlinked;
  absl::Status status = Error(ENOTEMPTY);
  // A part may arrive meanwhile.
  for (int tries = 0; tries < 8 && ErrnoOf(status) == ENOTEMPTY; ++tries)
    status = client.RemoveTree(UploadDirectory(id));
  return IsAbsent(status) || ErrnoOf(status) == ESTALE ? absl::OkStatus() : status;
}

absl::Status ForEachUpload(
    const Client& client,
    absl::FunctionRef<absl::Status(const std::string& id, const FileInfo& directory)> visit) {
  for (DirCursor cursor; !cursor.done;) {
    const absl::StatusOr<std::vector<DirEntry>> page =
        client.ReadDirPage(kUploadsDirectory, cursor, {.with_info = true});
    if (IsAbsent(page.status())) break;
    KFS_RETURN_IF_ERROR(page.status());
    for (const DirEntry& entry : *page) {
      if (entry.info && entry.info->is_directory() && IsUploadId(entry.name))
        KFS_RETURN_IF_ERROR(visit(entry.name, *entry.info));
    }
  }
  return absl::OkStatus();
}

UploadLock::UploadLock(std::unique_ptr<File> file) : file_(std::move(file)), owner_(RandomId()) {}

// Also after a try that failed, which may have been applied.
UploadLock::~UploadLock() { Set(FileLock::Type::kUnlocked).IgnoreError(); }

absl::Status UploadLock::Set(FileLock::Type type) {
  return file_->TryLock({.type = type, .owner = owner_, .flock = true});
}

absl::StatusOr<std::unique_ptr<UploadLock>> UploadLock::Open(const Client& client,
                                                             std::string_view id) {
  absl::StatusOr<std::unique_ptr<File>> file = client.Open(UploadFile(id));
  KFS_RETURN_IF_ERROR(IsAbsent(file.status()) ? NoSuchUpload() : file.status());
  return std::unique_ptr<UploadLock>(new UploadLock(*std::move(file)));
}

absl::StatusOr<std::unique_ptr<UploadLock>> UploadLock::ForUse(const Client& client,
                                                               std::string_view id) {
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<UploadLock> lock, Open(client, id));
  const Instant limit = Now() + kGreetingPatience;
  absl::Status status = Error(EAGAIN);
  for (Backoff backoff; ErrnoOf(status) == EAGAIN || ErrnoOf(status) == ENOLCK;) {
    if (Now() > limit) return S3Error(503, "SlowDown", "the upload is locked");
    std::this_thread::sleep_for(backoff.Next());
    status = lock->Set(FileLock::Type::kShared);
  }
  // By its path, which shows whether it has expired since it was opened.
  if (status.ok()) status = client.SetAttributes(UploadFile(id), {.touch = true});
  KFS_RETURN_IF_ERROR(IsAbsent(status) || ErrnoOf(status) == ESTALE ? NoSuchUpload() : status);
  return lock;
}

absl::StatusOr<std::unique_ptr<UploadLock>> UploadLock::ForExpiry(const Client& client,
                                                                  std::string_view id) {
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<UploadLock> lock, Open(client, id));
  KFS_RETURN_IF_ERROR(lock->Set(FileLock::Type::kExclusive));
  return lock;
}

}  // namespace kestrelfs::gateway
