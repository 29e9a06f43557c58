#ifndef KESTRELFS_TOOLS_NODE_CLUSTER_FILE_H_
#define KESTRELFS_TOOLS_NODE_CLUSTER_FILE_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "common/base/address.h"
#include "common/base/limits.h"
#include "common/replication/registry.h"
#include "common/security/certificates.h"
#include "proto/access.pb.h"
#include "proto/cluster.pb.h"

namespace kestrelfs::node {

// Where one machine's servers listen, from the cluster's first port upwards.
struct Ports {
  uint16_t first = 0;

  uint16_t coordinator() const { return first; }
  uint16_t store() const { return first + 1; }
  uint16_t etcd() const { return first + 2; }
  uint16_t etcd_peers() const { return first + 3; }
  uint16_t coordinator_metrics() const { return first + 4; }
  uint16_t store_metrics() const { return first + 5; }
  uint16_t mnode(uint32_t group) const { return first + 10 + 2 * group; }
  uint16_t mnode_metrics(uint32_t group) const { return mnode(group) + 1; }
};

// All that a machine needs to take part in a cluster. Whoever has it has the whole cluster.
struct ClusterFile {
  static constexpr uint32_t kFormat = 1;
  static constexpr uint16_t kHighestPort = UINT16_MAX - 10 - 2 * kMaxGroups;

  struct Machine {
    uint64_t id = 0;  // Random, so that a host that is added again is another machine.
    std::string host;
    bool founder = false;  // The cluster forms once all of these have run.
  };

  // No error repeats a secret.
  static absl::StatusOr<ClusterFile> Parse(std::string_view text);
  static absl::StatusOr<ClusterFile> Load(const std::string& path);
  std::string Text() const;
  absl::Status Save(const std::string& path) const;

  // EINVAL for what is no name or address, and EEXIST for one that it has.
  absl::Status Add(std::string_view host, bool founder);

  // Null if there is none.
  const Machine* Find(std::string_view host) const;

  std::vector<std::string> hosts() const;

  // Such as "https://HOST:PORT".
  std::string Url(const std::string& host, uint16_t port) const;

  // As a client of the etcd members on those hosts.
  absl::StatusOr<std::unique_ptr<replication::Registry>> OpenRegistry(
      std::span<const std::string> on) const;

  v1::Settings settings;
  v1::ClusterKey key;
  Ports ports;
  std::vector<Machine> machines;
  std::optional<security::TlsAuthority> authority;  // None without TLS.
};

// How long the certificate lasts that a machine makes for itself at each start.
inline constexpr int kCertificateDays = 3650;

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_CLUSTER_FILE_H_
