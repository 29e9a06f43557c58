// Lists a prefix with several requests at a time.
//
// A listing can start after any key, but nobody knows where the keys lie. So a lister that sees an
// idle one gives it the rest of its range beyond the shortest prefix of its own last key.
//
// clang-format off
// Invariants:
//  - The ranges are disjoint, and cover all keys. Each object thus comes once.
//  - That takes a store which lists in the order of bytes. One that is seen not to is not split.
// clang-format on
#ifndef KESTRELFS_TOOLS_TRANSFER_BUCKET_LISTING_H_
#define KESTRELFS_TOOLS_TRANSFER_BUCKET_LISTING_H_

#include <atomic>
#include <deque>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/s3/bucket_client.h"
#include "common/threads/cond_var.h"
#include "common/threads/worker_pool.h"
#include "kestrelfs/progress.h"

namespace kestrelfs::transfer {

// EINVAL or ENAMETOOLONG, with the reason, unless this part of a key is a relative path, perhaps
// with a slash at its end.
absl::Status CheckKeyIsPath(std::string_view name);

// One thread takes the objects, in no order, and threads of its own list ahead.
class Listing {
 public:
  struct Found {
    s3::ListedObject object;
    bool has_children = false;  // Other keys start with its own and a slash.
  };
  // As BucketClient::List. Any thread calls it.
  using Lister = std::function<absl::StatusOr<s3::ObjectPage>(
      const std::string& prefix, const std::string& after, const std::string& token, size_t limit)>;

  // With `at_once`, the keys are shared out however quick the store is.
  Listing(Lister lister, std::string prefix, size_t listers, bool at_once);
  Listing(s3::BucketClient& bucket, std::string prefix, size_t listers);
  ~Listing();

  // Empty at the end.
  absl::StatusOr<std::vector<Found>> Next();
  // Of the objects that are no directories' markers, once all have been listed.
  std::optional<TransferCounts> totals();

 private:
  struct Range {
    std::string after;
    std::optional<std::string> last;
  };
  class Children;

  void Start(Range range) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  absl::Status List(Range range);
  // Having listed from `first` to `reached` in one page.
  void Share(const std::string& first, const std::string& reached, Range& range);
  absl::Status NoteDisorder();
  absl::Status Deliver(std::vector<Found> found);

  const Lister lister_;
  const std::string prefix_;
  const size_t listers_;
  const bool at_once_;
  std::atomic<bool> stopping_ = false;
  Mutex mutex_;
  CondVar changed_{SystemScheduler()};
  size_t running_ ABSL_GUARDED_BY(mutex_) = 0;
  bool split_ ABSL_GUARDED_BY(mutex_) = false;
  bool unordered_ ABSL_GUARDED_BY(mutex_) = false;
  absl::Status failure_ ABSL_GUARDED_BY(mutex_);
  std::deque<std::vector<Found>> pages_ ABSL_GUARDED_BY(mutex_);
  TransferCounts totals_ ABSL_GUARDED_BY(mutex_);
  WorkerPool workers_{SystemScheduler(), listers_, listers_};
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_BUCKET_LISTING_H_
