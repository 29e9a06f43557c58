#include <gnu/libc-version.h>
#include <sys/utsname.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/version.h"
#include "tools/cli/commands.h"
#include "tools/cli/doctor/checks.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

absl::Status Doctor(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  utsname system{};
  uname(&system);
  std::vector<Diagnosis> found = {
      {"machine", Diagnosis::Level::kOk,
       Cat("KestrelFS ", kVersion, " on Linux ", Printable(system.release), ", ", system.machine,
           ", glibc ", gnu_get_libc_version())}};
  std::ranges::move(CheckMachine(), std::back_inserter(found));
  ClientOptions options = ClientOptionsFrom(arguments);
  options.reserved_streams = true;
  std::ranges::move(CheckCluster(arguments.address, options), std::back_inserter(found));

  constexpr std::array kLevelNames = {"ok", "warning", "failure"};
  Json checks = Json::array();
  for (const auto& [check, level, finding, advice] : found) {
    const char* const word = kLevelNames[static_cast<size_t>(level)];
    checks.push_back(
        {{"check", check}, {"result", word}, {"finding", finding}, {"advice", advice}});
    if (arguments.json) continue;
    PrintLine(absl::StrFormat("%-9s%-15s%s", word, check, finding));
    if (!advice.empty()) PrintLine(absl::StrFormat("%24s%s", "", advice));
  }
  const auto failures = std::ranges::count(found, Diagnosis::Level::kFailure, &Diagnosis::level);
  if (arguments.json) PrintJson({{"ok", failures == 0}, {"checks", checks}});
  return failures == 0
             ? absl::OkStatus()
             : Error(EIO, Cat(failures, failures == 1 ? " check has" : " checks have", " failed"));
}

}  // namespace kestrelfs::cli
