#include "common/base/status.h"

#include <array>
#include <clocale>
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

namespace {

constexpr int kErrnoCount = EHWPOISON + 1;

// Made when the library is loaded, since strerror takes a lock that a fork could leave held.
// Never freed, since threads may outlive the program's destructors.
const std::array<std::string, kErrnoCount>& kErrnoTexts = *[] {
  auto* texts = new std::array<std::string, kErrnoCount>;
  const locale_t plain = newlocale(LC_ALL_MASK, "C", nullptr);
  for (int error = 0; error < kErrnoCount; ++error) (*texts)[error] = strerror_l(error, plain);
  freelocale(plain);
  return texts;
}();

}  // namespace

std::string ErrnoText(int error) {
  return error >= 0 && error < kErrnoCount ? kErrnoTexts[error] : Cat("error ", error);
}

void Require(bool invariant, std::string_view what) {
  if (invariant) return;
  Log(Cat("bug: ", what));
  std::abort();
}

}  // namespace kestrelfs
