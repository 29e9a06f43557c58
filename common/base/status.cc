#include "common/base/status.h"

#include <cstdlib>
#include <cstring>

#include "absl/strings/cord.h"
#include "absl/strings/numbers.h"
#include "common/base/log.h"
#include "common/base/strings.h"

namespace kestrelfs {

namespace {

constexpr absl::string_view kErrnoPayload = "kestrelfs/errno";

}  // namespace

absl::Status Error(int error, std::string_view detail) {
  Require(error != 0, "an error needs an errno");
  absl::Status status(absl::ErrnoToStatusCode(error),
                      detail.empty() ? ErrnoText(error) : std::string(detail));
  status.SetPayload(kErrnoPayload, absl::Cord(Cat(error)));
  return status;
}

absl::Status SystemError(std::string_view what) {
  const int error = errno;
  return Annotate(Error(error), what);
}

absl::Status Annotate(const absl::Status& status, std::string_view context) {
  if (status.ok()) return status;
  return Error(ErrorNumber(status), Cat(context, ": ", status.message()));
}

int ErrorNumber(const absl::Status& status) {
  if (status.ok()) return 0;
  const auto payload = status.GetPayload(kErrnoPayload);
  int error = 0;
  return payload && absl::SimpleAtoi(std::string(*payload), &error) ? error : EIO;
}

absl::Status FirstFailure(std::span<const absl::Status> statuses) {
  for (const absl::Status& status : statuses) KFS_RETURN_IF_ERROR(status);
  return absl::OkStatus();
}

std::string ErrnoText(int error) {
  // Unlike strerror, this takes no lock that a fork could leave held.
  const char* text = strerrordesc_np(error);
  return text != nullptr ? text : Cat("error ", error);
}

void Require(bool invariant, std::string_view what) {
  if (invariant) return;
  Log(Cat("bug: ", what));
  std::abort();
}

}  // namespace kestrelfs
