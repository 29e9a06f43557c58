#ifndef KESTRELFS_COMMON_S3_HTTP_CLIENT_H_
#define KESTRELFS_COMMON_S3_HTTP_CLIENT_H_

#include <map>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/s3/authorities.h"
#include "common/s3/signature.h"
#include "common/threads/fork.h"

namespace kestrelfs::s3 {

struct HttpReply {
  // Empty if it is missing. The name is in lower case.
  std::string Header(const std::string& name) const {
    const auto found = headers.find(name);
    return found == headers.end() ? "" : found->second;
  }

  long status = 0;
  std::map<std::string, std::string> headers;
  std::string body;
};

// Sends requests through libcurl on the calling thread, and keeps the connections. It follows no
// redirect. A request that meets silence on a kept connection is sent again on a new one, so it
// must be safe to repeat. Thread-safe, and usable in a forked child.
class HttpClient {
 public:
  explicit HttpClient(std::string ca_bundle = "")
      : authorities_(Authorities::Find(std::move(ca_bundle))) {}
  HttpClient(const HttpClient&) = delete;
  HttpClient& operator=(const HttpClient&) = delete;
  ~HttpClient();

  // EACCES for a certificate that is not to be trusted, EINTR if the thread is interrupted, and
  // otherwise an errno of the network.
  absl::StatusOr<HttpReply> Send(const std::string& method, const std::string& url,
                                 const Fields& headers, std::string_view body);

 private:
  // A libcurl handle, with the connection that it keeps. It is in idle_, or lent to one request.
  struct Connection {
    void* handle = nullptr;
    // How long it may be silent before its connection counts as dropped. Zero if it has none.
    Duration patience{0};
  };

  Connection Borrow();
  void GiveBack(Connection connection);
  void CloseIdle();
  // The addresses that have lately been silent while another of their name answered.
  std::vector<std::string> SilentAddresses();
  void SetSilentAddresses(std::vector<std::string> addresses);
  void DropIfInherited() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  // ESTALE if a new connection may do better at once.
  absl::StatusOr<HttpReply> SendOn(Connection connection, const std::string& method,
                                   const std::string& url, const Fields& headers,
                                   std::string_view body);

  const Authorities authorities_;
  ForkSafeMutex mutex_;
  uint32_t generation_ ABSL_GUARDED_BY(mutex_) = ForkGeneration();
  std::vector<Connection> idle_ ABSL_GUARDED_BY(mutex_);
  std::vector<std::string> silent_ ABSL_GUARDED_BY(mutex_);
  Instant silent_until_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_HTTP_CLIENT_H_
