#ifndef KESTRELFS_SERVER_BACKGROUND_BLOB_REPAIR_H_
#define KESTRELFS_SERVER_BACKGROUND_BLOB_REPAIR_H_

#include <map>
#include <span>
#include <vector>

#include "common/base/time.h"
#include "common/rpc/blob_client.h"
#include "proto/types.pb.h"

namespace kestrelfs::server {

// Adds data nodes to a blob's list, and returns whether that has changed it.
bool ListCopies(const v1::ClusterMap& map, std::span<const uint32_t> added, v1::Blob& blob);

// Replaces the copies that are missing or damaged, and makes those that blobs lack. The
// RepairScanner owns it, and calls it on its own thread.
class BlobRepair {
 public:
  struct Item {
    v1::Blob blob;
    std::vector<uint32_t> targets;  // For Copy.
    // The outcome.
    std::vector<uint32_t> added;
    absl::Status status;
    size_t safe_copies = 0;  // Seen or made just now, on data nodes that stay.
  };
  using Blobs = std::map<BlobId, Item>;

  BlobRepair(const Clock& clock, security::ChannelCredentialsPtr credentials)
      : clock_(clock), client_(std::move(credentials)) {}

  void Run(const v1::ClusterMap& map, Blobs& blobs);

  // Only copies each to its targets. All of them are in memory at once.
  void Copy(const v1::ClusterMap& map, std::span<Item* const> items);

  // By the clocks of those that answer, in seconds.
  std::map<uint32_t, uint32_t> TimesOfStores(const v1::ClusterMap& map);

 private:
  struct Task {
    Item* item;
    std::vector<uint32_t> sources;
    std::vector<uint32_t> targets;
    bool had_source = false;
    std::string bytes;
  };

  std::vector<Task> Survey(const v1::ClusterMap& map, Blobs& blobs);
  void Fetch(const v1::ClusterMap& map, std::span<Task> tasks);
  void Deliver(const v1::ClusterMap& map, std::span<Task> tasks);
  void Transfer(rpc::BlobVerb verb, const v1::ClusterMap& map, std::vector<rpc::BlobJob>& jobs);

  const Clock& clock_;
  rpc::BlobClient client_;
  // Data nodes that have refused a blob in the last minute are passed over.
  std::vector<uint32_t> refusers_;
  Instant refusers_cleared_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_BACKGROUND_BLOB_REPAIR_H_
