#ifndef KESTRELFS_COMMON_S3_HTTP_CLIENT_H_
#define KESTRELFS_COMMON_S3_HTTP_CLIENT_H_

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/time.h"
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

// libcurl, with connections that are kept. It follows no redirect. A request that meets silence on
// a kept connection is sent again on a new one, so it must be safe to repeat. Thread-safe.
class HttpClient {
 public:
  explicit HttpClient(std::string ca_bundle = "") : ca_bundle_(std::move(ca_bundle)) {}
  HttpClient(const HttpClient&) = delete;
  HttpClient& operator=(const HttpClient&) = delete;
  ~HttpClient();

  // EACCES for a certificate that is not to be trusted, EINTR if the thread is interrupted, and
  // otherwise an errno of the network.
  absl::StatusOr<HttpReply> Send(const std::string& method, const std::string& url,
                                 const Fields& headers, std::string_view body);

 private:
  // A libcurl handle, with the connection that it keeps.
  struct Line {
    void* handle = nullptr;
    // How long it may be silent before its connection counts as dropped. Zero if it has none.
    Duration patience{0};
  };

  Line Borrow();
  void GiveBack(Line line);
  void CloseIdle();
  // The addresses that have lately been silent while another of their name answered.
  std::vector<std::string> SilentAddresses();
  void SetSilentAddresses(std::vector<std::string> addresses);
  // Needs mutex_.
  void DropIfInherited();
  // ESTALE if a new line may do better at once.
  absl::StatusOr<HttpReply> SendOn(Line line, const std::string& method, const std::string& url,
                                   const Fields& headers, std::string_view body);

  const std::string ca_bundle_;
  ForkSafeMutex mutex_;
  uint32_t generation_ = ForkGeneration();
  std::vector<Line> idle_;
  std::vector<std::string> silent_;
  Instant silent_until_;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_HTTP_CLIENT_H_
