#ifndef KESTRELFS_COMMON_S3_BUCKET_CLIENT_H_
#define KESTRELFS_COMMON_S3_BUCKET_CLIENT_H_

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "common/s3/s3_session.h"

namespace kestrelfs::s3 {

// One version of an object.
struct ListedObject {
  std::string key;
  uint64_t size = 0;
  std::string etag;  // Without its quotes.
  int64_t mtime_ns = 0;
};

struct ObjectPage {
  // EPROTO unless it is a ListBucketResult of keys that start with `prefix`.
  static absl::StatusOr<ObjectPage> Parse(std::string_view xml, std::string_view prefix);

  std::vector<ListedObject> objects;  // It may have none, and still not be the last.
  std::string token;                  // Empty after the last.
};

// s3://BUCKET/KEY. The key stays exactly as it is written, and may be empty.
struct ObjectUrl {
  static bool Is(std::string_view text) { return text.starts_with("s3://"); }
  static absl::StatusOr<ObjectUrl> Parse(std::string_view url);

  std::string bucket;
  std::string key;
};

// Any objects of one bucket, by their whole keys, whoever has written them. Calls block. Their
// errors name the object, and are those of ObjectStore. Thread-safe, and usable in a forked child.
class BucketClient {
 public:
  // Gives `length` bytes from `offset` on, which may lie in `scratch`. Several threads call it.
  using PartSource = std::function<absl::StatusOr<std::string_view>(uint64_t offset, size_t length,
                                                                    std::string& scratch)>;

  BucketClient(AwsSettings settings, std::string bucket)
      : check_digests_(settings.check_digests), session_(std::move(settings), std::move(bucket)) {}

  // With a `token`, `after` does not count. A `limit` of 0 leaves the length to the store.
  absl::StatusOr<ObjectPage> List(const std::string& prefix, const std::string& after,
                                  const std::string& token, size_t limit = 0);
  absl::StatusOr<ListedObject> Head(const std::string& key);

  // These two give ESTALE if that version has changed or gone. The range must lie within it. A
  // whole object is checked against its checksum or its MD5, if the store gives either: EBADMSG.
  absl::StatusOr<std::string> Read(const ListedObject& object, uint64_t offset, size_t length);
  absl::Status CheckSame(const ListedObject& object);

  absl::Status Put(const std::string& key, uint64_t size, const PartSource& source);
  // The ETag that Put leaves on a store which makes them of MD5s. Empty in FIPS mode.
  static absl::StatusOr<std::string> ETagOf(uint64_t size, const PartSource& source);

  S3Session& session() { return session_; }
  const std::string& bucket() const { return session_.bucket(); }
  std::string UrlOf(std::string_view key) const;
  // The same error, after "cannot VERB URL".
  absl::Status About(std::string_view verb, std::string_view key, const absl::Status& cause) const;

 private:
  absl::StatusOr<std::string> ReadOnce(const ListedObject& object, uint64_t offset, size_t length);
  absl::Status PutInParts(const std::string& key, uint64_t size, const PartSource& source);
  absl::Status SendParts(const std::string& key, const std::string& id, uint64_t size,
                         const PartSource& source);
  // Whether the object has these very bytes.
  bool Holds(const std::string& key, uint64_t size, const PartSource& source);

  const bool check_digests_;
  S3Session session_;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_BUCKET_CLIENT_H_
