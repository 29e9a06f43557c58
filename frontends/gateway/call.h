#ifndef KESTRELFS_FRONTENDS_GATEWAY_CALL_H_
#define KESTRELFS_FRONTENDS_GATEWAY_CALL_H_

#include <optional>
#include <semaphore>

#include "common/base/limits.h"
#include "common/base/time.h"
#include "common/http/server.h"
#include "common/s3/signature.h"
#include "common/s3/xml.h"
#include "frontends/gateway/errors.h"
#include "frontends/gateway/key_ring.h"

namespace kestrelfs::gateway {

// What a request's path and query say, decoded.
struct Target {
  // `plus_is_space` is about the path. In the query, a plus always is one.
  static absl::StatusOr<Target> Parse(std::string_view text, bool plus_is_space = false);

  std::optional<std::string_view> Query(std::string_view name) const;
  // Empty if it is missing.
  std::string Text(std::string_view name) const { return std::string(Query(name).value_or("")); }
  absl::StatusOr<uint64_t> Number(std::string_view name, uint64_t otherwise) const;

  std::string sent_path;  // Not decoded.
  std::string bucket;
  std::string key;
  s3::Fields query;
};

// Who has signed a request, and what is needed to check the signatures of its chunks.
struct SignedRequest {
  const KeyRing::Account* account;  // It belongs to the request's KeyRing.
  std::string access_key;
  s3::Signer signer;
  std::string signature;
  bool plus_is_space = false;  // What the signer meant by a plus in the path.
};

using StreamSlots = std::counting_semaphore<kMaxGatewayStreams>;

// One request, and all that its handler may use. It borrows all of that from Gateway::Serve, and is
// for the request's thread.
struct Call {
  std::optional<std::string_view> Header(std::string_view name) const {
    return exchange.request().Header(name);
  }
  const Client& client() const { return *caller.account->client; }

  absl::Status Respond(int status, const http::Headers& headers = {});
  absl::Status Respond(s3::XmlWriter& document, http::Headers headers = {});
  // For a long copy: begins the 200, and now and then sends a space, so that the client waits.
  absl::Status KeepAlive();

  http::Exchange& exchange;
  const Target& target;
  const SignedRequest& caller;
  const KeyRing& keys;
  StreamSlots& streams;
  Instant last_sent = Now();
};

// The right to the buffers that moving a large object takes. An ObjectWriter holds it, and
// destroying it frees the slot.
class StreamSlot {
 public:
  // Waits for a free slot, and gives SlowDown if none comes in time.
  static absl::StatusOr<std::unique_ptr<StreamSlot>> Take(StreamSlots& slots);
  StreamSlot(const StreamSlot&) = delete;
  StreamSlot& operator=(const StreamSlot&) = delete;
  ~StreamSlot() { slots_.release(); }

 private:
  explicit StreamSlot(StreamSlots& slots) : slots_(slots) {}

  StreamSlots& slots_;
};

// If a KeepAlive has begun the response, the status and the headers are lost.
void SendXml(http::Exchange& exchange, int status, http::Headers headers, std::string_view text);

std::string HttpDate(int64_t nanoseconds);
std::string IsoDate(int64_t nanoseconds);
// In seconds, by one format of strptime, in UTC.
std::optional<int64_t> ParseDate(std::string_view text,
                                 const char* format = "%a, %d %b %Y %H:%M:%S");

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_CALL_H_
