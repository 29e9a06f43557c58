#ifndef KESTRELFS_STORE_CONNECTION_H_
#define KESTRELFS_STORE_CONNECTION_H_

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "rpc/blob_protocol.h"
#include "rpc/socket.h"
#include "store/blob_index.h"
#include "store/damaged_blobs.h"
#include "store/segments.h"

namespace kestrelfs::store {

// What a data node's connections share.
struct Backend {
  const uint64_t volume;
  const uint32_t id;
  Segments& segments;
  BlobIndex& index;
  const std::string seal_file;  // It exists once the data node is sealed.
  std::atomic<bool> sealed = false;
  DamagedBlobs damaged;
  std::atomic<size_t> connections = 0;
};

// Serves one client, a frame at a time. Methods return an errno once the connection is unusable.
class Connection {
 public:
  Connection(Backend& backend, rpc::Socket::Tcp::socket socket);
  ~Connection() { --backend_.connections; }

  static rpc::Task<void> Serve(std::shared_ptr<Connection> connection);

 private:
  struct Source {
    std::shared_ptr<const LocalFile> file;
    uint64_t offset = 0;
    size_t bytes = 0;
  };

  rpc::Task<int> ServeFrame();
  int CheckHeader(const rpc::FrameHeader& header) const;

  rpc::Task<int> Get();
  rpc::Task<int> Put();
  rpc::Task<int> Delete();
  rpc::Task<int> Probe();
  rpc::Task<int> Usage();
  rpc::Task<int> Seal();

  std::vector<BlobId> Ids() const;
  absl::StatusOr<Source> Locate(const rpc::FrameItem& item, absl::StatusOr<Placed> place);
  static void PrefetchIfCold(const std::vector<Source>& sources);
  rpc::Task<int> SendFile(const Source& source);
  rpc::Task<absl::Status> Apply(BlobIndex::Change& change);
  void Answer(const absl::Status& status, uint32_t size = 0);

  Backend& backend_;
  rpc::Socket socket_;
  std::vector<rpc::FrameItem> items_;
  std::string reply_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CONNECTION_H_
