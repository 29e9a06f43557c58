// Users and groups, by this machine's names for them or by number.
#ifndef KESTRELFS_TOOLS_CLI_FILES_ACCOUNTS_H_
#define KESTRELFS_TOOLS_CLI_FILES_ACCOUNTS_H_

#include <grp.h>
#include <pwd.h>

#include <cstdint>
#include <string>

#include "absl/status/statusor.h"
#include "absl/strings/numbers.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::cli {

inline absl::StatusOr<uint32_t> AccountNumber(const std::string& text, std::string_view kind) {
  if (uint32_t number = 0; absl::SimpleAtoi(text, &number) && number != UINT32_MAX) return number;
  return Error(EINVAL, Cat("this machine has no ", kind, " ", Quote(text)));
}

inline absl::StatusOr<uint32_t> UserNamed(const std::string& text) {
  const passwd* const user = getpwnam(text.c_str());
  return user != nullptr ? user->pw_uid : AccountNumber(text, "user");
}

inline absl::StatusOr<uint32_t> GroupNamed(const std::string& text) {
  const group* const found = getgrnam(text.c_str());
  return found != nullptr ? found->gr_gid : AccountNumber(text, "group");
}

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_ACCOUNTS_H_
