#ifndef KESTRELFS_TOOLS_NODE_ETCD_MEMBER_H_
#define KESTRELFS_TOOLS_NODE_ETCD_MEMBER_H_

#include <string>
#include <vector>

#include "common/replication/etcd.h"
#include "proto/etcd.pb.h"
#include "tools/node/child.h"
#include "tools/node/cluster_file.h"

namespace kestrelfs::node {

// The etcd on PATH.
absl::StatusOr<std::string> FindEtcd();

absl::StatusOr<std::vector<etcd::Member>> ListMembers(replication::Etcd& etcd);

// Says how to start one machine's member. It borrows the file, and is for one thread.
struct EtcdMember {
  bool HasData() const;

  // For one that has data, or for a founder of a new cluster with those others.
  Child::Command CommandFor(const std::vector<std::string>& founders) const;

  // Makes it a new member of a running etcd, in the place of any that is on none of `holders`, and
  // of its own earlier one.
  absl::StatusOr<Child::Command> Join(replication::Etcd& etcd,
                                      const std::vector<std::string>& holders) const;

  std::string PeerUrl(const std::string& on) const { return file.Url(on, file.ports.etcd_peers()); }

  const ClusterFile& file;
  std::string program;
  std::string host;
  std::string listen;  // A numeric address.
  std::string folder;
  std::string tls_folder;
};

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_ETCD_MEMBER_H_
