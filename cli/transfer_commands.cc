// import and export.
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>

#include "absl/strings/str_format.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/progress_bar.h"
#include "common/interrupt.h"
#include "common/status.h"
#include "common/strings.h"
#include "kestrelfs/transfer.h"

namespace kestrelfs::cli {

namespace {

volatile std::sig_atomic_t caught_signal = 0;

// Lets a transfer clean up after Ctrl-C, and then dies of it. A second one kills at once.
class SignalScope {
 public:
  SignalScope() {
    struct sigaction action {};
    action.sa_handler = [](int number) { caught_signal = number; };
    action.sa_flags = SA_RESETHAND;
    for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
      struct sigaction before {};
      sigaction(number, nullptr, &before);
      if (before.sa_handler == SIG_DFL) sigaction(number, &action, nullptr);
    }
  }
  SignalScope(const SignalScope&) = delete;
  SignalScope& operator=(const SignalScope&) = delete;
  ~SignalScope() {
    if (caught_signal != 0) std::raise(caught_signal);
  }

 private:
  const InterruptScope scope_{[] { return caught_signal != 0; }};
};

std::string Summary(const Arguments& arguments, std::string_view verb, const TransferCounts& counts,
                    double seconds) {
  if (arguments.json) {
    return Json{
        {"files", counts.files}, {"directories", counts.directories}, {"symlinks", counts.symlinks},
        {"bytes", counts.bytes}, {"unchanged", counts.unchanged},     {"skipped", counts.skipped},
        {"seconds", seconds}}
        .dump(2);
  }
  std::string line = absl::StrFormat(
      "%s %d files, %d directories and %d symlinks (%s) in %.1f s, %.0f files/s", ToAbsl(verb),
      counts.files, counts.directories, counts.symlinks, HumanBytes(counts.bytes), seconds,
      static_cast<double>(counts.files) / seconds);
  if (counts.unchanged > 0) absl::StrAppend(&line, "; ", counts.unchanged, " were already there");
  return line;
}

absl::Status RunTransfer(const Arguments& arguments, std::string_view verb, std::FILE* report,
                         TransferOptions& options,
                         absl::FunctionRef<absl::StatusOr<TransferCounts>()> run) {
  const SignalScope signals;
  ProgressBar bar;
  if (arguments.progress.value_or(isatty(STDERR_FILENO) != 0))
    options.on_progress = [&](const TransferProgress& progress) { bar.Show(progress); };
  options.on_warning = [&](const std::string& line) {
    bar.EndLine();
    std::fputs(Cat("kestrelfs: ", line, "\n").c_str(), stderr);
  };
  const Instant start = Now();
  KFS_ASSIGN_OR_RETURN(const TransferCounts counts, run());
  bar.EndLine();
  const double seconds = std::chrono::duration<double>(Now() - start).count();
  std::fputs(Cat(Summary(arguments, verb, counts, seconds), "\n").c_str(), report);
  return absl::OkStatus();
}

}  // namespace

absl::Status ImportTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  ImportOptions options{.encoding = arguments.encoding, .compare = arguments.compare};
  return RunTransfer(arguments, "imported", stdout, options, [&] {
    return Import(invocation.client(), arguments.paths.front(), arguments.destination, options);
  });
}

absl::Status ExportTree(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  TransferOptions options;
  std::FILE* const report = arguments.destination == "-" ? stderr : stdout;
  return RunTransfer(arguments, "exported", report, options, [&] {
    return Export(invocation.client(), arguments.paths.front(), arguments.destination, options);
  });
}

}  // namespace kestrelfs::cli
