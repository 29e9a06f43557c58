#include "tools/cli/admin/follow.h"

#include <cstdio>
#include <thread>

#include "common/base/strings.h"
#include "common/base/time.h"

namespace kestrelfs::cli {

absl::Status Follow(const Invocation& invocation,
                    const std::function<std::string(const ClusterStatus&)>& pending) {
  const Admin admin(invocation.client());
  Instant heard = Now();
  Instant told = Now();
  for (Backoff backoff; invocation.arguments().wait; std::this_thread::sleep_for(backoff.Next())) {
    const absl::StatusOr<ClusterStatus> status = admin.Status();
    if (!status.ok() || !status->coordinator_health.ok()) {
      if (Now() - heard < FromSeconds(invocation.arguments().timeout_seconds)) continue;
      return status.ok() ? status->coordinator_health : status.status();
    }
    heard = Now();
    const std::string doing = pending(*status);
    if (doing.empty()) break;
    if (Now() - told < std::chrono::seconds(5)) continue;
    told = Now();
    std::fputs(Cat(doing, "\n").c_str(), stderr);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
