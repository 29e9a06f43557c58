#include "libfs/namespace/path_error.h"

#include "absl/strings/cord.h"
#include "common/base/interrupt.h"
#include "common/base/strings.h"

namespace kestrelfs {

namespace {

constexpr absl::string_view kPathPayload = "kestrelfs/path";
constexpr absl::string_view kCausePayload = "kestrelfs/cause";

}  // namespace

int ErrnoOf(const absl::Status& status) { return ErrorNumber(status); }

std::string PathOf(const absl::Status& status) {
  return std::string(status.GetPayload(kPathPayload).value_or(absl::Cord()));
}

std::string CauseOf(const absl::Status& status) {
  const auto cause = status.GetPayload(kCausePayload);
  return cause ? std::string(*cause) : std::string(status.message());
}

absl::Status libfs::About(std::string_view path, const absl::Status& cause,
                          std::string_view destination) {
  if (cause.ok()) return cause;
  std::string subject = Quote(path);
  if (!destination.empty()) subject += Cat(" -> ", Quote(destination));
  absl::Status status = Annotate(cause, subject);
  status.SetPayload(kPathPayload, absl::Cord(ToAbsl(path)));
  status.SetPayload(kCausePayload, absl::Cord(cause.message()));
  return status;
}

absl::Status libfs::Skipped(std::string_view path, const absl::Status& outage) {
  return InterruptScope::Poll() ? outage : About(path, outage);
}

}  // namespace kestrelfs
