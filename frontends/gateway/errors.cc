#include "frontends/gateway/errors.h"

#include "absl/strings/cord.h"
#include "absl/strings/strip.h"
#include "common/base/strings.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

constexpr absl::string_view kS3Payload = "kestrelfs/s3";
constexpr absl::string_view kDetailPayloadPrefix = "kestrelfs/s3/";

}  // namespace

absl::Status S3Error(int http_status, std::string_view code, std::string_view message,
                     const ErrorDetails& details) {
  absl::Status status = Error(EPROTO, message);
  status.SetPayload(kS3Payload, absl::Cord(Cat(http_status, code)));
  for (const auto& [name, value] : details)
    status.SetPayload(Cat(kDetailPayloadPrefix, name), absl::Cord(value));
  return status;
}

Refusal RefusalOf(const absl::Status& status) {
  const std::string cause = CauseOf(status);
  if (const auto payload = status.GetPayload(kS3Payload)) {
    const std::string text(*payload);
    Refusal refusal{std::stoi(text.substr(0, 3)), text.substr(3), cause};
    status.ForEachPayload([&](absl::string_view name, const absl::Cord& value) {
      if (absl::ConsumePrefix(&name, kDetailPayloadPrefix))
        refusal.details[std::string(name)] = std::string(value);
    });
    return refusal;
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
