#ifndef KESTRELFS_COMMON_RPC_BLOB_CLIENT_H_
#define KESTRELFS_COMMON_RPC_BLOB_CLIENT_H_

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/status.h"
#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/rpc/blob_protocol.h"
#include "common/security/channel_credentials.h"
#include "proto/processes.pb.h"
#include "proto/types.pb.h"

namespace kestrelfs::rpc {

// One blob's part in a BlobClient::Run. It borrows all that it points to until that returns.
struct BlobJob {
  uint32_t store = 0;
  BlobId id;
  uint32_t size = 0;  // Of the whole blob. kProbe sets it.

  // For kGet: bytes [offset, offset + length) go to `into`, which holds rubbish after a failure.
  uint32_t offset = 0;
  uint32_t length = 0;
  char* into = nullptr;
  // For kPut, and with `size` for kRevoke.
  const char* from = nullptr;
  // For kUsage, which takes one job for each data node.
  StoreUsage* usage = nullptr;

  // For a caller that picks among data nodes: the copies to read from, or to add to.
  const v1::Blob* source = nullptr;
  v1::Blob* stored = nullptr;
  // For kList, which takes one job for each data node.
  std::vector<FrameItem>* listed = nullptr;
  // For kSweep.
  uint32_t stored_before = 0;
  // For kAbout, which takes one job for each data node. A `size` of 1 asks for the clients too.
  v1::Process* process = nullptr;

  // ENOENT if the data node lacks the blob, and EIO if it fails its checksum.
  absl::Status status;
  // The data node gave no answer, so another try may succeed.
  bool transient = false;
  // Its bytes came through shared memory.
  bool shared = false;
};

inline std::vector<BlobJob*> PointersTo(std::span<BlobJob> jobs) {
  std::vector<BlobJob*> pointers;
  pointers.reserve(jobs.size());
  for (BlobJob& job : jobs) pointers.push_back(&job);
  return pointers;
}

// Talks to data nodes on the calling thread, so that copying and checksumming spread over as many
// cores as there are callers. It keeps connections between calls. Thread-safe.
class BlobClient {
 public:
  explicit BlobClient(security::ChannelCredentialsPtr credentials);
  ~BlobClient();

  // Runs the jobs on all their data nodes at once, and sets each one's status. Gives up once
  // nothing has moved for `patience`, and with `drop_stragglers` also on a data node that is far
  // behind another. Returns the longest time for which nothing has moved.
  Duration Run(BlobVerb verb, std::span<BlobJob* const> jobs, const v1::ClusterMap& map,
               Duration patience, bool drop_stragglers = false);

 private:
  class ConnectionSet;

  const security::ChannelCredentialsPtr credentials_;
  const bool shares_memory_;
  Mutex mutex_;
  std::vector<std::unique_ptr<ConnectionSet>> idle_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::rpc

#endif  // KESTRELFS_COMMON_RPC_BLOB_CLIENT_H_
