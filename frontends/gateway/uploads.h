// Multipart uploads. All of one is in the file system, so that any gateway can go on with it: a
// directory that only its user may enter, with a file for each part, and the upload file, which
// says what it is for.
//
// clang-format off
// Invariants:
//  - The parts stay until the object is durable.
//  - An upload exists while its upload file does, so that file is removed first.
//  - A request that adds or joins parts holds a shared lock on the upload file, and touches it.
//  - Expiry judges and removes an upload under an exclusive lock.
// clang-format on
#ifndef KESTRELFS_FRONTENDS_GATEWAY_UPLOADS_H_
#define KESTRELFS_FRONTENDS_GATEWAY_UPLOADS_H_

#include "absl/functional/function_ref.h"
#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

inline constexpr std::string_view kUploadsDirectory = ".s3-uploads";
inline constexpr std::string_view kUploadFileName = "upload";

struct Upload {
  std::string bucket;
  std::string key;
  std::string headers;
  std::string id;
};

absl::Status NoSuchUpload();
bool IsUploadId(std::string_view text);
std::string UploadDirectory(std::string_view id);
std::string PartPath(const Upload& upload, uint64_t number);

// Gives the id.
absl::StatusOr<std::string> StoreUpload(const Call& call, const std::string& headers);
absl::StatusOr<Upload> ReadUpload(const Client& client, std::string_view id);
// The one that the request names.
absl::StatusOr<Upload> FindUpload(const Call& call);
absl::Status RemoveUpload(const Client& client, std::string_view id);

// Shows `visit` each upload's directory, of all users, in bounded memory. An error ends it.
absl::Status ForEachUpload(
    const Client& client,
    absl::FunctionRef<absl::Status(const std::string& id, const FileInfo& directory)> visit);

// A lock on an upload, which every gateway of the cluster sees. It lasts until it is destroyed, or
// until soon after its gateway has died. It is for one thread.
class UploadLock {
 public:
  // Keeps the upload from expiring, and starts its age anew.
  static absl::StatusOr<std::unique_ptr<UploadLock>> ForUse(const Client& client,
                                                            std::string_view id);
  // EAGAIN if the upload is in use.
  static absl::StatusOr<std::unique_ptr<UploadLock>> ForExpiry(const Client& client,
                                                               std::string_view id);

  UploadLock(const UploadLock&) = delete;
  UploadLock& operator=(const UploadLock&) = delete;
  ~UploadLock();

 private:
  explicit UploadLock(std::unique_ptr<File> file);

  static absl::StatusOr<std::unique_ptr<UploadLock>> Open(const Client& client,
                                                          std::string_view id);
  absl::Status Set(FileLock::Type type);

  const std::unique_ptr<File> file_;
  const uint64_t owner_;
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_UPLOADS_H_
