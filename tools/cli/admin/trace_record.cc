#include <fcntl.h>

#include <nlohmann/json.hpp>

#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/admin.h"
#include "tools/cli/admin/trace_file.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"
#include "tools/cli/signal_scope.h"

namespace kestrelfs::cli {

absl::Status RecordTrace(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const std::string& file = arguments.paths.front();
  // A signal is the usual way to end, and no failure.
  CatchSignals();
  std::optional<LocalFile> out;
  std::string lines = TraceHeading();
  uint64_t events = 0;
  Instant end = Instant::max();
  absl::Status written;
  auto flush = [&] {
    if (!out) {  // Only now, so that a refusal leaves an older trace as it is.
      KFS_ASSIGN_OR_RETURN(LocalFile opened, LocalFile::Open(file, O_WRONLY | O_CREAT | O_TRUNC));
      out.emplace(std::move(opened));
      if (arguments.record_seconds) end = Now() + FromSeconds(*arguments.record_seconds);
      std::fputs("recording\n", stderr);
    }
    return out->Write(std::exchange(lines, {}));
  };
  auto stop = [&] {
    written.Update(flush());
    return !written.ok() || caught_signal != 0 || Now() >= end;
  };
  const absl::StatusOr<uint64_t> missed =
      Admin(invocation.client())
          .RecordTrace(arguments.destination.empty() ? "/" : arguments.destination, stop,
                       [&](const TraceEvent& event) {
                         lines += TraceLine(event);
                         ++events;
                         return absl::OkStatus();
                       });
  if (out) written.Update(flush());
  KFS_RETURN_IF_ERROR(missed.status());
  KFS_RETURN_IF_ERROR(written);
  arguments.json ? PrintJson({{"events", events}, {"missed", *missed}})
                 : PrintLine(Cat("recorded ", events, " operations",
                                 *missed == 0 ? "" : Cat(", and missed ", *missed)));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
