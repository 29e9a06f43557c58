#include "tools/cli/files/progress_bar.h"

#include <cstdio>
#include <string>

#include "absl/strings/str_format.h"
#include "common/base/strings.h"

namespace kestrelfs::cli {

namespace {

std::string TimeLeft(double seconds) {
  if (seconds < 120) return absl::StrFormat("%.0f s", seconds);
  if (seconds < 7200) return absl::StrFormat("%.0f min", seconds / 60);
  return absl::StrFormat("%.1f h", seconds / 3600);
}

}  // namespace

void ProgressBar::Show(const TransferProgress& progress) {
  latest_ = progress;
  if (!drawn_ || Now() - drawn_at_ >= std::chrono::milliseconds(100)) Draw();
}

void ProgressBar::EndLine() {
  if (!drawn_) return;
  Draw();
  std::fputc('\n', stderr);
  drawn_ = false;
}

// It fits 80 columns for all but the largest counts, since a wrapped line cannot be drawn over.
void ProgressBar::Draw() {
  constexpr int kWidth = 10;
  const double seconds = std::chrono::duration<double>(Now() - started_).count();
  const double fraction = latest_.fraction.value_or(0);
  const int filled = static_cast<int>(fraction * kWidth);
  std::string line = "\r";
  if (latest_.fraction) {
    absl::StrAppendFormat(&line, "[%s%s] %3d%%  ", std::string(filled, '#'),
                          std::string(kWidth - filled, '-'), static_cast<int>(fraction * 100));
  }
  absl::StrAppend(&line, latest_.done.files);
  if (latest_.total_files) absl::StrAppend(&line, "/", *latest_.total_files);
  const auto per_second = [&](uint64_t count) {
    return static_cast<uint64_t>(static_cast<double>(count) / seconds);
  };
  absl::StrAppendFormat(&line, " files  %d/s  %s/s", per_second(latest_.done.files),
                        HumanBytes(per_second(latest_.done.bytes)));
  if (fraction > 0 && fraction < 1)
    absl::StrAppend(&line, "  ", TimeLeft(seconds / fraction - seconds), " left");
  // Spaces cover the end of a longer line before it.
  width_ = std::max(width_, line.size());
  line.resize(width_, ' ');
  std::fputs(line.c_str(), stderr);
  drawn_ = true;
  drawn_at_ = Now();
}

}  // namespace kestrelfs::cli
