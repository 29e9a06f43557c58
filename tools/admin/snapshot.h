#ifndef KESTRELFS_TOOLS_ADMIN_SNAPSHOT_H_
#define KESTRELFS_TOOLS_ADMIN_SNAPSHOT_H_

#include <memory>
#include <optional>

#include "absl/functional/function_ref.h"
#include "common/base/random.h"
#include "common/rules/cluster_layout.h"
#include "common/threads/periodic.h"
#include "libfs/namespace/batch.h"

namespace kestrelfs::libfs {

// Sends one operation to the coordinator.
absl::StatusOr<rpc::ResultPtr> AskCoordinator(const Context& context, const v1::Op& op);

// All of a live volume's metadata as of one moment. Its blobs last as long as it does, unless an
// MNode restarts; then Scan fails. A thread of its own renews it on the MNodes, and the destructor
// releases it. The context must outlive it. Nothing in it changes after Take, so any thread may
// call it.
class VolumeSnapshot {
 public:
  using Visitor = absl::FunctionRef<absl::Status(const v1::Records&)>;

  // Waits for the end of a migration, up to the client's timeout.
  static absl::StatusOr<std::unique_ptr<VolumeSnapshot>> Take(const Context& context);
  ~VolumeSnapshot();

  // The cluster map of that moment.
  const rules::ClusterLayout& layout() const { return *layout_; }
  Transport& transport() const { return transport_; }

  // EBUSY in a restore, during which entries may lack their directories.
  absl::Status CheckNotRestoring() const;
  // Fails if any MNode has lost its part.
  absl::Status CheckHeld() const;

  // A page at a time.
  absl::Status Scan(uint32_t group, v1::ScanOp::Table table, Visitor visit,
                    bool only_blobs = false) const;
  absl::Status ScanAll(v1::ScanOp::Table table, Visitor visit) const;

 private:
  VolumeSnapshot(const Context& context, Transport& transport)
      : context_(context), transport_(transport) {}

  void TellMNodes(v1::SnapshotOp::Step step, const StopSignal* stop) const;

  const Context& context_;
  Transport& transport_;
  const uint64_t id_ = RandomId();
  std::optional<rules::ClusterLayout> layout_;  // Set once the snapshot is taken.
  std::optional<Periodic> renewer_;
};

}  // namespace kestrelfs::libfs

#endif  // KESTRELFS_TOOLS_ADMIN_SNAPSHOT_H_
