#ifndef KESTRELFS_FRONTENDS_GATEWAY_ERRORS_H_
#define KESTRELFS_FRONTENDS_GATEWAY_ERRORS_H_

#include <map>
#include <string>

#include "common/base/status.h"

namespace kestrelfs::gateway {

// The elements of an error's document beside its code and message, by name.
using ErrorDetails = std::map<std::string, std::string>;

// An error with S3's own code and HTTP status. They do not survive a pass through LibFS.
absl::Status S3Error(int http_status, std::string_view code, std::string_view message,
                     const ErrorDetails& details = {});

inline absl::Status InvalidArgument(std::string_view message) {
  return S3Error(400, "InvalidArgument", message);
}
inline absl::Status InvalidRequest(std::string_view message) {
  return S3Error(400, "InvalidRequest", message);
}
inline absl::Status MalformedXml(std::string_view message) {
  return S3Error(400, "MalformedXML", message);
}
inline absl::Status NotImplemented(std::string_view what) {
  return S3Error(501, "NotImplemented", std::string(what) + " is not supported");
}
inline absl::Status PreconditionFailed() {
  return S3Error(412, "PreconditionFailed", "a condition of the request does not hold");
}

// An error as an S3 client is told it.
struct Refusal {
  int http_status;
  std::string code;
  std::string message;
  ErrorDetails details;
};

// For any error, also one of LibFS.
Refusal RefusalOf(const absl::Status& status);

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_ERRORS_H_
