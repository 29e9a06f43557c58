#ifndef KESTRELFS_COMMON_RPC_SERVER_ROUTER_H_
#define KESTRELFS_COMMON_RPC_SERVER_ROUTER_H_

#include <map>
#include <memory>

#include "common/rpc/server/server.h"

namespace kestrelfs::rpc {

// Serves the MNodes of one process on one stream, so that a message carries the calls of many
// threads even though their files have different owners. Each operation names its group. Immutable,
// so thread-safe.
class Router final : public Service {
 public:
  // The services, by group, must outlive the router.
  explicit Router(std::map<uint32_t, Service*> services) : services_(std::move(services)) {}

  void Handle(const std::shared_ptr<const Incoming>& incoming) override;
  uint64_t MapVersion() const override { return services_.begin()->second->MapVersion(); }

 private:
  const std::map<uint32_t, Service*> services_;
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_SERVER_ROUTER_H_
