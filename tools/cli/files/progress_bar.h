#ifndef KESTRELFS_TOOLS_CLI_FILES_PROGRESS_BAR_H_
#define KESTRELFS_TOOLS_CLI_FILES_PROGRESS_BAR_H_

#include <cstddef>

#include "common/base/time.h"
#include "kestrelfs/transfer.h"

namespace kestrelfs::cli {

// One line on standard error, drawn again in place. It is for the thread that runs the transfer, on
// which its callbacks come.
class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar() { EndLine(); }

  void Show(const TransferProgress& progress);

  // Draws the last state, and moves on, so that something else can be printed.
  void EndLine();

 private:
  void Draw();

  const Instant started_ = Now();
  Instant drawn_at_;
  TransferProgress latest_;
  bool drawn_ = false;
  size_t width_ = 0;
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_FILES_PROGRESS_BAR_H_
