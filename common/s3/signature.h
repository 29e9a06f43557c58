// AWS Signature Version 4, as S3 uses it, for both the client and the gateway.
#ifndef KESTRELFS_COMMON_S3_SIGNATURE_H_
#define KESTRELFS_COMMON_S3_SIGNATURE_H_

#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace kestrelfs::s3 {

using Fields = std::vector<std::pair<std::string, std::string>>;

inline constexpr std::string_view kSignatureAlgorithm = "AWS4-HMAC-SHA256";
inline constexpr std::string_view kUnsignedPayload = "UNSIGNED-PAYLOAD";

std::string Hex(std::string_view bytes);
// All but letters, digits and "-._~" become %XX.
std::string UriEncode(std::string_view text, bool keep_slashes = false);
// A '%' that no two hexadecimal digits follow stays as it is.
std::string UriDecode(std::string_view text, bool plus_is_space);
// Encoded and sorted.
std::string CanonicalQuery(const Fields& query);

// What a signature covers. It borrows all its fields.
struct CanonicalRequest {
  std::string_view method;
  std::string_view path;  // Encoded.
  std::string_view query;
  const Fields& headers;  // Those that are signed: sorted, with names in lower case.
  std::string_view payload_hash;

  std::string SignedHeaders() const;
  std::string Text() const;
};

// Signs one request and its chunks, with the key that it derives for that day and region.
// Immutable.
class Signer {
 public:
  // `time` is such as 20260131T120000Z.
  Signer(std::string_view secret, std::string time, std::string_view region,
         std::string_view service = "s3");

  const std::string& scope() const { return scope_; }
  std::string Sign(const CanonicalRequest& request) const;
  // Each signature of a chunked body covers the one before it. The digests are raw SHA-256.
  std::string SignChunk(std::string_view previous, std::string_view digest) const;
  std::string SignTrailer(std::string_view previous, std::string_view digest) const;

 private:
  std::string SignAs(std::string_view suffix, std::string_view text) const;

  std::string time_;
  std::string scope_;
  std::string key_;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_SIGNATURE_H_
