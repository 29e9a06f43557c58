// Asynchronous calls, with callbacks. asio.h has them with Asio's completion tokens.
#ifndef KESTRELFS_ASYNC_H_
#define KESTRELFS_ASYNC_H_

#include <chrono>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "kestrelfs/client.h"

namespace kestrelfs {

namespace libfs {
class AsyncJob;
class AsyncQueue;
}  // namespace libfs

struct CallOptions {
  // Then, within a tenth of a second, the call ends as if cancelled, but with ETIMEDOUT.
  std::chrono::steady_clock::time_point deadline = std::chrono::steady_clock::time_point::max();
};

// A call that has been started. Dropping this does not cancel it. Thread-safe.
class AsyncCall {
 public:
  AsyncCall() = default;

  // Ends the call with ECANCELED for its items, unless it has ended. One that borrows memory ends
  // only when it has stopped using that. A cancelled write may have been made.
  void Cancel() const;

 private:
  friend class AsyncClient;

  explicit AsyncCall(std::weak_ptr<libfs::AsyncJob> job) : job_(std::move(job)) {}

  std::weak_ptr<libfs::AsyncJob> job_;
};

// Client's batch calls, which here return at once. Any number of them share eight threads, and
// small reads and stats that wait for one with no deadline are sent as one batch. Past 65,536
// waiting calls, more get EAGAIN. Thread-safe. A forked child makes its own.
//
// Each calls its `done` exactly once: on one of those threads, or on the one that starts or cancels
// it. `done` must not block, throw or destroy this.
class AsyncClient {
 public:
  using Contents = std::vector<absl::StatusOr<Buffer>>;
  using Counts = std::vector<absl::StatusOr<size_t>>;
  using Infos = std::vector<absl::StatusOr<FileInfo>>;
  using Statuses = std::vector<absl::Status>;

  // It shares the client's connection, and may outlive the client.
  explicit AsyncClient(const Client& client);
  AsyncClient(const AsyncClient&) = delete;
  AsyncClient& operator=(const AsyncClient&) = delete;
  // Cancels its calls, and waits for their end.
  ~AsyncClient();

  AsyncCall ReadMany(std::vector<std::string> paths, std::function<void(Contents)> done,
                     const CallOptions& options = {});
  AsyncCall ReadRanges(std::vector<FileRange> ranges, std::function<void(Contents)> done,
                       const CallOptions& options = {});
  AsyncCall StatMany(std::vector<std::string> paths, const StatOptions& stat_options,
                     std::function<void(Infos)> done, const CallOptions& options = {});

  // These two borrow the buffer, and what the items point to, until they call `done`.
  AsyncCall ReadRangesInto(std::vector<FileRange> ranges, std::span<char> buffer,
                           std::function<void(Counts)> done, const CallOptions& options = {});
  AsyncCall WriteMany(std::vector<WriteItem> items, std::function<void(Statuses)> done,
                      const CallOptions& options = {});

 private:
  AsyncCall Start(const std::shared_ptr<libfs::AsyncJob>& job);

  const Client client_;
  std::unique_ptr<libfs::AsyncQueue> queue_;
};

}  // namespace kestrelfs

#endif  // KESTRELFS_ASYNC_H_
