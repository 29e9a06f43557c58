#ifndef KESTRELFS_COMMON_S3_OBJECT_STORE_H_
#define KESTRELFS_COMMON_S3_OBJECT_STORE_H_

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace kestrelfs::s3 {

struct ObjectInfo {
  std::string key;
  uint64_t size = 0;
};

// The objects below one prefix of a bucket, or in one local folder. Calls block. Thread-safe, and
// usable in a forked child.
//
// A key is names with a '/' between them. A put is atomic and durable. Calls retry what may pass,
// and their errors name the object and the cause. ENOENT is for a missing object alone: a missing
// bucket gives ENXIO, wrong keys EACCES, and an object in cold storage ENOMEDIUM.
class ObjectStore {
 public:
  using Visitor = std::function<absl::Status(const ObjectInfo&)>;

  // s3://BUCKET[/PREFIX] or file:///FOLDER. It sends no request.
  static absl::StatusOr<std::unique_ptr<ObjectStore>> Open(std::string_view url);
  static bool IsUrl(std::string_view text) {
    return text.starts_with("s3://") || text.starts_with("file://");
  }

  virtual ~ObjectStore() = default;

  virtual absl::Status Put(const std::string& key, std::string_view bytes) = 0;
  // EEXIST if the key is taken by other bytes. Of several callers with different bytes, one wins.
  virtual absl::Status PutNew(const std::string& key, std::string_view bytes) = 0;
  // Gives fewer bytes only if the object ends first.
  virtual absl::StatusOr<std::string> Get(const std::string& key, uint64_t offset = 0,
                                          uint64_t length = UINT64_MAX) = 0;
  // The keys that start with `prefix` and come after `after`, in the order of their bytes.
  virtual absl::Status List(const std::string& prefix, const std::string& after,
                            const Visitor& visit) = 0;
  // Succeeds if the object is already gone.
  virtual absl::Status Delete(const std::string& key) = 0;

  // For messages.
  virtual std::string UrlOf(std::string_view key) const = 0;
  // So far, with retries.
  virtual uint64_t requests() const = 0;
};

std::unique_ptr<ObjectStore> OpenFolderStore(std::string folder);
absl::StatusOr<std::unique_ptr<ObjectStore>> OpenS3Store(std::string bucket, std::string prefix);

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_OBJECT_STORE_H_
