#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "common/status.h"
#include "common/strings.h"
#include "common/time.h"
#include "kestrelfs/import.h"

namespace kestrelfs::cli {

namespace {

class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar() { EndLine(); }

  void Show(const ImportCounts& done, const ImportCounts& total) {
    const double fraction = std::min(1.0, Work(total) == 0 ? 1 : Work(done) / Work(total));
    if (drawn_ && fraction < 1 && Now() - drawn_at_ < std::chrono::milliseconds(100)) return;
    if (!drawn_ && done.files == 0) started_ = Now();
    constexpr int kWidth = 30;
    const int filled = static_cast<int>(fraction * kWidth);
    const double seconds = std::chrono::duration<double>(Now() - started_).count();
    std::string line =
        absl::StrFormat("\r[%s%s] %3d%%  %d/%d files  %s", std::string(filled, '#'),
                        std::string(kWidth - filled, '-'), static_cast<int>(fraction * 100),
                        done.files, total.files, HumanBytes(done.bytes));
    if (fraction > 0 && fraction < 1)
      absl::StrAppendFormat(&line, "  %.0f s left", seconds / fraction - seconds);
    // Spaces cover the end of a longer line before it.
    width_ = std::max(width_, line.size());
    line.resize(width_, ' ');
    std::fputs(line.c_str(), stderr);
    drawn_ = true;
    drawn_at_ = Now();
  }

  void EndLine() {
    if (std::exchange(drawn_, false)) std::fputc('\n', stderr);
  }

 private:
  // A file takes about as long as this many bytes do.
  static double Work(const ImportCounts& counts) {
    constexpr uint64_t kBytesPerFile = 8192;
    return static_cast<double>(
        counts.bytes + kBytesPerFile * (counts.files + counts.directories + counts.symlinks));
  }

  Instant started_ = Now();
  Instant drawn_at_;
  bool drawn_ = false;
  size_t width_ = 0;
};

}  // namespace

absl::Status Import(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  ProgressBar bar;
  ImportOptions options;
  if (arguments.progress.value_or(isatty(STDERR_FILENO) != 0)) {
    options.on_progress = [&](const ImportCounts& done, const ImportCounts& total) {
      bar.Show(done, total);
    };
  }
  options.on_skip = [&](const std::string& path) {
    bar.EndLine();
    std::fputs(
        Cat("kestrelfs: skipping ", Quote(path), ": not a file, directory or symlink\n").c_str(),
        stderr);
  };
  const Instant start = Now();
  KFS_ASSIGN_OR_RETURN(
      const ImportCounts counts,
      ImportFolder(invocation.client(), arguments.paths.front(), arguments.destination, options));
  bar.EndLine();
  const double seconds = std::chrono::duration<double>(Now() - start).count();
  if (arguments.json) {
    PrintJson({{"files", counts.files},
               {"directories", counts.directories},
               {"symlinks", counts.symlinks},
               {"bytes", counts.bytes},
               {"skipped", counts.skipped},
               {"seconds", seconds}});
  } else {
    PrintLine(absl::StrFormat(
        "imported %d files, %d directories and %d symlinks (%s) in %.1f s, %.0f files/s",
        counts.files, counts.directories, counts.symlinks, HumanBytes(counts.bytes), seconds,
        static_cast<double>(counts.files) / seconds));
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
