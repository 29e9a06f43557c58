#ifndef KESTRELFS_TOOLS_NODE_SIGNPOST_H_
#define KESTRELFS_TOOLS_NODE_SIGNPOST_H_

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/base/mutex.h"
#include "common/rpc/channel.h"
#include "common/rpc/server/server.h"
#include "common/threads/periodic.h"

namespace kestrelfs::node {

// Hands out the cluster map on a machine that has no coordinator, so that any machine's address
// will do for a client. The resources must have the cluster's key, and outlive it. Thread-safe.
class Signpost final : private rpc::Service {
 public:
  static absl::StatusOr<std::unique_ptr<Signpost>> Start(rpc::ServerResources& resources,
                                                         const Address& listen);
  ~Signpost() override;

  void PointTo(std::vector<std::string> coordinators);

 private:
  explicit Signpost(rpc::ServerResources& resources);
  void Handle(const std::shared_ptr<const rpc::Incoming>& incoming) override;
  uint64_t MapVersion() const override { return 0; }
  void Refresh(const StopSignal& stop);

  rpc::ServerResources& resources_;
  const std::unique_ptr<rpc::Connector> connector_;
  Mutex mutex_;
  std::vector<std::string> coordinators_ ABSL_GUARDED_BY(mutex_);
  v1::ClusterMap map_ ABSL_GUARDED_BY(mutex_);
  // Of the thread.
  size_t turn_ = 0;
  std::optional<rpc::Channel> channel_;
  std::unique_ptr<rpc::Server> server_;
  std::optional<Periodic> thread_;
};

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_SIGNPOST_H_
