#ifndef KESTRELFS_COMMON_HTTP_SERVER_H_
#define KESTRELFS_COMMON_HTTP_SERVER_H_

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/security/tls.h"

namespace kestrelfs::http {

using Headers = std::vector<std::pair<std::string, std::string>>;

struct Request {
  // The first of that name, which must be in lower case.
  std::optional<std::string_view> Header(std::string_view name) const;

  std::string method;
  std::string target;  // As it was sent.
  Headers headers;     // The names are in lower case.
  std::optional<uint64_t> content_length;
};

// One request and its response. The server lends it to a handler for the length of that call. Reads
// and writes block, and after an error the connection is closed. Not thread-safe.
class Exchange {
 public:
  virtual ~Exchange() = default;

  virtual const Request& request() const = 0;

  // Fills the buffer, unless the body ends first, and returns the count.
  virtual absl::StatusOr<size_t> Read(std::span<char> buffer) = 0;

  // Exactly `length` bytes must follow, or the connection is closed, which tells the client. For
  // HEAD they may be left out. A header that would break the framing is left out.
  // Without a length, the body ends when the handler returns.
  virtual void Start(int status, const Headers& headers, std::optional<uint64_t> length) = 0;
  virtual absl::Status Write(std::string_view bytes) = 0;
  virtual bool started() const = 0;

  // A client that has gone is nobody's error.
  void Respond(int status, const Headers& headers, std::string_view body = {}) {
    Start(status, headers, body.size());
    Write(body).IgnoreError();
  }
};

// An HTTP/1.1 server. It has a thread for each connection, since handlers block, so the handler
// runs on many threads at once. Thread-safe.
class Server {
 public:
  struct Options {
    Address listen;  // A numeric host.
    security::TlsContext::Ptr tls;
    // Past it, the connection that has been idle longest is closed, or else the new one gets 503.
    size_t max_connections = 0;
  };

  static absl::StatusOr<std::unique_ptr<Server>> Start(Options options,
                                                       std::function<void(Exchange&)> handler);
  // For another protocol than HTTP. It serves a connection until that ends, and calls its second
  // argument when a request starts and ends, which returns whether to go on.
  using Protocol = std::function<void(int, const std::function<bool(bool)>&)>;
  static absl::StatusOr<std::unique_ptr<Server>> StartRaw(Options options, Protocol protocol);

  // Gives the requests in progress some seconds to finish, and then cuts their connections. It
  // waits for their handlers to return.
  virtual ~Server() = default;

  // Such as "http://127.0.0.1:9410".
  virtual std::string url() const = 0;
  virtual Address address() const = 0;
};

}  // namespace kestrelfs::http

#endif  // KESTRELFS_COMMON_HTTP_SERVER_H_
