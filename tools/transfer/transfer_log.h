#ifndef KESTRELFS_TOOLS_TRANSFER_TRANSFER_LOG_H_
#define KESTRELFS_TOOLS_TRANSFER_TRANSFER_LOG_H_

#include <functional>
#include <string>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "common/base/mutex.h"

namespace kestrelfs::transfer {

// What one import or export has warned of, refused and deleted. Any thread may add to it. The
// callbacks run on the one that has made it, at once or at its next Deliver.
class TransferLog {
 public:
  using Callback = std::function<void(const std::string&)>;

  explicit TransferLog(Callback on_warning, Callback on_delete = nullptr)
      : on_warning_(std::move(on_warning)), on_delete_(std::move(on_delete)) {}

  void Warn(std::string line) { Tell(on_warning_, std::move(line)); }
  // `inside`, if not empty, is the quoted name of its archive.
  void Refuse(std::string_view name, std::string_view reason, std::string_view inside = {});
  // For a cause that names what it is about.
  void Refuse(const absl::Status& cause);
  void NoteDeleted(std::string path);

  void Deliver();

  uint64_t refused();
  uint64_t deleted();
  // After all other threads have ended. An error if anything was refused.
  absl::Status Outcome(std::string_view verb);

 private:
  void Tell(const Callback& callback, std::string text);
  void NoteRefusal(std::string line, std::string summary);

  const Callback on_warning_;
  const Callback on_delete_;
  const std::thread::id owner_ = std::this_thread::get_id();
  Mutex mutex_;
  std::vector<std::pair<const Callback*, std::string>> queued_ ABSL_GUARDED_BY(mutex_);
  uint64_t refused_ ABSL_GUARDED_BY(mutex_) = 0;
  uint64_t deleted_ ABSL_GUARDED_BY(mutex_) = 0;
  std::string first_refusal_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_TRANSFER_LOG_H_
