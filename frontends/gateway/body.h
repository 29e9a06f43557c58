#ifndef KESTRELFS_FRONTENDS_GATEWAY_BODY_H_
#define KESTRELFS_FRONTENDS_GATEWAY_BODY_H_

#include <pugixml.hpp>

#include "common/s3/digests.h"
#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// A request's payload, without its aws-chunked framing. Only a short Read shows that it was whole
// and that every signature, digest and checksum holds, so nothing may be kept before one. A handler
// owns it, and uses it on the request's thread. It borrows the exchange and the caller.
class Body {
 public:
  // Without `own_checksum`, an x-amz-checksum header is about something other than this body.
  static absl::StatusOr<std::unique_ptr<Body>> Open(http::Exchange& exchange,
                                                    const SignedRequest& caller,
                                                    bool own_checksum = true);

  // Fills the buffer unless the payload ends first, and returns the count. It waits for the client.
  absl::StatusOr<size_t> Read(std::span<char> buffer);
  // All of it, which must be a document of at most kMaxXmlBytes with that root.
  absl::Status ReadXml(const char* root, pugi::xml_document& document);

  std::optional<uint64_t> size() const { return size_; }
  // These two are for after the end.
  const std::string& md5() const { return md5_; }
  const http::Headers& checksums() const { return checksums_; }

 private:
  Body(http::Exchange& exchange, const SignedRequest& caller)
      : exchange_(exchange), signer_(caller.signer), signature_(caller.signature) {}

  absl::Status Configure(bool own_checksum);
  absl::StatusOr<size_t> ReadRaw(std::span<char> buffer);
  absl::StatusOr<std::string> ReadLine();
  absl::StatusOr<size_t> ReadChunks(std::span<char> buffer);
  absl::Status StartChunk();
  absl::Status CheckChunk();
  absl::Status ReadTrailers();
  absl::Status CheckWhole();

  http::Exchange& exchange_;
  const s3::Signer& signer_;
  std::optional<uint64_t> size_;
  uint64_t count_ = 0;
  bool ended_ = false;

  bool chunked_ = false;
  bool signed_chunks_ = false;
  uint64_t chunk_left_ = 0;
  std::string signature_;  // The last one that was good.
  std::string chunk_signature_;

  const std::unique_ptr<s3::Digest> md5_digest_ = s3::Digest::Make("md5");
  std::unique_ptr<s3::Digest> sha256_;  // Of the chunk, or else of all.
  std::unique_ptr<s3::Digest> checksum_;
  std::string md5_;
  http::Headers checksums_;  // One at most, as the client gave it.
};

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_BODY_H_
