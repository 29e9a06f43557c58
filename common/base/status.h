// There is one kind of error: an absl::Status that carries a Linux errno.
#ifndef KESTRELFS_COMMON_BASE_STATUS_H_
#define KESTRELFS_COMMON_BASE_STATUS_H_

#include <cerrno>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/status.h"
#include "absl/status/statusor.h"

namespace kestrelfs {

// An error whose message is `detail`, or the errno's usual text if that is empty.
absl::Status Error(int error, std::string_view detail = {});

// The failure of a system call that has just set errno: "<what>: <errno's text>".
absl::Status SystemError(std::string_view what);

// The same error with "<context>: " before its message.
absl::Status Annotate(const absl::Status& status, std::string_view context);

// 0 for OK, and EIO for a status that was made without an errno.
int ErrorNumber(const absl::Status& status);

// OK if all are.
absl::Status FirstFailure(std::span<const absl::Status> statuses);

std::string ErrnoText(int error);

// For broken invariants only: faults are handled, bugs stop the process.
void Require(bool invariant, std::string_view what);

#define KFS_RETURN_IF_ERROR(expression)                                              \
  do {                                                                               \
    if (absl::Status kfs_status = (expression); !kfs_status.ok()) return kfs_status; \
  } while (false)

#define KFS_JOIN_(a, b) a##b
#define KFS_JOIN(a, b) KFS_JOIN_(a, b)
#define KFS_ASSIGN_OR_RETURN(target, expression)                                      \
  auto KFS_JOIN(kfs_or_, __LINE__) = (expression);                                    \
  if (!KFS_JOIN(kfs_or_, __LINE__).ok()) return KFS_JOIN(kfs_or_, __LINE__).status(); \
  target = *std::move(KFS_JOIN(kfs_or_, __LINE__))  // NOLINT(bugprone-macro-parentheses)

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_STATUS_H_
