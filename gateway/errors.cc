#include "gateway/errors.h"

#include "absl/strings/cord.h"
#include "common/strings.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

constexpr absl::string_view kS3Payload = "kestrelfs/s3";

}  // namespace

absl::Status S3Error(int http_status, std::string_view code, std::string_view message) {
  absl::Status status = Error(EPROTO, message);
  status.SetPayload(kS3Payload, absl::Cord(Cat(http_status, code)));
  return status;
}

Refusal RefusalOf(const absl::Status& status) {
  const std::string cause = CauseOf(status);
  if (const auto payload = status.GetPayload(kS3Payload)) {
    const std::string text(*payload);
    return {std::stoi(text.substr(0, 3)), text.substr(3), cause};
  }
  switch (ErrorNumber(status)) {
    case EACCES:
    case EPERM:
    case EROFS:
      return {403, "AccessDenied", cause};
    case EDQUOT:
      return {403, "QuotaExceeded", cause};
    case ENOSPC:
      return {507, "InsufficientStorage", cause};
    case EFBIG:
      return {400, "EntityTooLarge", cause};
    case EBUSY:
      return {503, "SlowDown", cause};
    case ECONNREFUSED:
    case ECONNRESET:
    case EHOSTDOWN:
    case EHOSTUNREACH:
    case ESHUTDOWN:
    case ETIMEDOUT:
      return {503, "ServiceUnavailable", cause};
    default:
      return {500, "InternalError", cause};
  }
}

}  // namespace kestrelfs::gateway
