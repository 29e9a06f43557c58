#ifndef KESTRELFS_COMMON_S3_DIGESTS_H_
#define KESTRELFS_COMMON_S3_DIGESTS_H_

#include <memory>
#include <string>
#include <string_view>

namespace kestrelfs::s3 {

// One of the digests and checksums that S3 knows, over bytes that come in pieces. Not thread-safe.
class Digest {
 public:
  // md5, sha1, sha256, crc32, crc32c or crc64nvme. Null for any other name.
  static std::unique_ptr<Digest> Make(std::string_view name);
  // OpenSSL has none in FIPS mode.
  static bool HasMd5();
  static std::string Of(std::string_view name, std::string_view bytes);

  virtual ~Digest() = default;
  virtual void Add(std::string_view bytes) = 0;
  // As raw bytes. It then starts afresh.
  virtual std::string Finish() = 0;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_DIGESTS_H_
