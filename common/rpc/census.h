#ifndef KESTRELFS_COMMON_RPC_CENSUS_H_
#define KESTRELFS_COMMON_RPC_CENSUS_H_

#include <map>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "common/rpc/blob_client.h"
#include "common/rpc/channel.h"
#include "proto/processes.pb.h"

namespace kestrelfs::rpc {

// One server's answer.
struct Respondent {
  enum class Role { kCoordinator, kMNode, kStore };

  // Such as "mnode 2 at 192.0.2.1:7424".
  std::string Name() const;

  Role role;
  uint32_t number = 0;  // Its group, or its id.
  std::string address;
  absl::Status status;
  v1::Process process;  // The first release gives no id.
};

// Asks every replica and every data node about its process, and keeps the connections for the next
// time. The connector outlives it. It is for one thread, which waits for the answers.
class Census {
 public:
  Census(Connector& connector, security::ChannelCredentialsPtr credentials)
      : connector_(connector), credentials_(std::move(credentials)), blobs_(credentials_) {}

  // `coordinator` is for a map that names none.
  std::vector<Respondent> Take(const v1::ClusterMap& map, const std::string& coordinator,
                               bool with_clients, Duration patience);

 private:
  Connector& connector_;
  const security::ChannelCredentialsPtr credentials_;
  BlobClient blobs_;
  std::map<std::string, std::shared_ptr<Channel>> channels_;  // By the respondent's name.
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_CENSUS_H_
