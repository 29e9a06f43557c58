#ifndef KESTRELFS_LIBFS_NAMESPACE_BATCH_H_
#define KESTRELFS_LIBFS_NAMESPACE_BATCH_H_

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/functional/function_ref.h"
#include "common/base/limits.h"
#include "common/base/time.h"
#include "libfs/namespace/context.h"

namespace kestrelfs::libfs {

// Operations that are sent together. It also makes them agree with the client's own open files:
// they see unsynced writes, and the open files see what they change.
//
// One thread adds the operations, runs the batch once, and reads the results. The batch owns the
// operations, and must not outlive its context.
class Batch {
 public:
  explicit Batch(const Context& context);

  // To the MNode that owns the path's last name.
  v1::Op& Add(std::string_view path);
  v1::Op& AddForNode(const NodeRef& node);
  v1::Op& AddForCoordinator(std::string_view path = {});
  v1::Op& AddForGroup(uint32_t group, std::string_view path = {});

  void SetMode(uint32_t permissions, bool apply_umask, v1::NewMode& mode);

  // Waits until each operation has a result, which may be a failure.
  void Run();

  size_t size() const { return requests_.size(); }
  const v1::Op& op(size_t index) const { return *requests_[index].op; }
  const rpc::ResultPtr& result(size_t index) const { return requests_[index].result; }
  // Names the operation's path.
  absl::Status status(size_t index) const;

  // If an operation ran out of time, the error for the rest of a long call, which would otherwise
  // wait that long again for each window. Otherwise OK.
  absl::Status Outage() const;

  // For `groups` results from `first` on, one from each MNode group: whether they were given under
  // one placement, and so add up. If not, ask again.
  absl::StatusOr<bool> AddsUp(size_t first, uint32_t groups) const;

 private:
  v1::Op& AddPath(std::string_view path);
  void RunAfterOwnWrites(Session& session);

  const Context& context_;
  google::protobuf::Arena arena_;
  v1::Credentials* const credentials_;
  std::optional<uint32_t> umask_;
  std::vector<Request> requests_;
};

// A path is cut to a length that is still too long, so that it cannot overflow a message.
inline std::string Bounded(std::string_view path) {
  return std::string(path.substr(0, kMaxPathBytes));
}

// Runs `count` operations, kBatchWindow at a time. `add` adds exactly one for the index given.
std::vector<absl::Status> RunMany(const Context& context, size_t count,
                                  absl::FunctionRef<void(Batch&, size_t index)> add);

absl::Status RunOne(const Context& context, absl::FunctionRef<void(Batch&)> add);

// Commits what the client has written to its open files.
absl::Status FlushOpenFiles(const Context& context);

// Paces the tries of a caller whose results do not add up, as happens while a map spreads. It is
// for one thread at a time.
class MismatchBackoff {
 public:
  // After a mismatch, sleeps until the next try is due, or fails if mismatches have lasted too
  // long. The pause runs from the last call, so those of one round share it.
  absl::Status Note(bool disagreed);

 private:
  std::optional<Instant> since_;
  Instant next_try_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_LIBFS_NAMESPACE_BATCH_H_
