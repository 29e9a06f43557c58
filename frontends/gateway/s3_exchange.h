#ifndef KESTRELFS_FRONTENDS_GATEWAY_S3_EXCHANGE_H_
#define KESTRELFS_FRONTENDS_GATEWAY_S3_EXCHANGE_H_

#include "frontends/gateway/call.h"

namespace kestrelfs::gateway {

// An exchange as S3 sees it: its response has a date and a request id, and its request's x-amz-*
// parameters can count as headers. It is for one thread, and borrows the exchange that it wraps.
class S3Exchange final : public http::Exchange {
 public:
  explicit S3Exchange(http::Exchange& inner);

  // Adds the headers that a presigner has moved into the query. Call it once the signature, which
  // covers the query, is known to be good.
  absl::Status AdoptQueryHeaders(const Target& target);

  // Sends the error, or if a KeepAlive has begun the response, ends that with it.
  void Refuse(const absl::Status& cause);

  const http::Request& request() const override { return amended_ ? *amended_ : inner_.request(); }
  absl::StatusOr<size_t> Read(std::span<char> buffer) override { return inner_.Read(buffer); }
  void Start(int status, const http::Headers& headers, std::optional<uint64_t> length) override;
  absl::Status Write(std::string_view bytes) override { return inner_.Write(bytes); }
  bool started() const override { return inner_.started(); }

 private:
  http::Exchange& inner_;
  const std::string id_;
  std::optional<http::Request> amended_;
};

// Whether a query parameter of that name stands for a header, or is part of a signature.
bool IsAmzParameter(std::string_view name);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_S3_EXCHANGE_H_
