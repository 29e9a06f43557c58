#ifndef KESTRELFS_STORE_CONNECTION_H_
#define KESTRELFS_STORE_CONNECTION_H_

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "common/rpc/blob_protocol.h"
#include "common/rpc/shared_window.h"
#include "common/rpc/socket.h"
#include "store/backend.h"
#include "store/blob_index.h"
#include "store/cache/blob_cache.h"

namespace kestrelfs::store {

// Serves one client, a frame at a time. The coroutine Serve owns it, and runs on one of the data
// node's event loops, so it has no lock. While it waits for the index or the bucket, their threads
// may use its frame. Methods return an errno once the connection is unusable.
class Connection {
 public:
  Connection(Backend& backend, rpc::Socket::Tcp::socket socket);
  ~Connection();

  static rpc::Task<void> Serve(std::shared_ptr<Connection> connection);

 private:
  // Stored bytes that a reply is to carry. It keeps the segment open, even if that is removed.
  struct Source {
    std::shared_ptr<const LocalFile> file;
    uint64_t offset = 0;
    size_t bytes = 0;
  };

  using Done = std::function<void(absl::Status)>;

  // Ends a connection that shows no token, or stalls in a frame.
  static rpc::Task<void> Watch(std::weak_ptr<Connection> weak);
  rpc::Task<int> ServeFrame();
  rpc::Task<int> Refuse(int error);
  rpc::Task<int> TakeText(const rpc::FrameHeader& header);
  rpc::Task<int> Run(rpc::BlobVerb verb);
  // The same for a client's data, which is counted, and waits for its token's turn.
  rpc::Task<int> RunCounted(rpc::BlobVerb verb);
  int CheckHeader(const rpc::FrameHeader& header) const;

  rpc::Task<int> Get(bool listed);
  rpc::Task<int> Put(bool replace);
  rpc::Task<int> List();
  rpc::Task<int> Sweep();
  rpc::Task<int> Delete();
  rpc::Task<int> Ignore();
  rpc::Task<int> Probe();
  rpc::Task<int> Usage();
  rpc::Task<int> About();
  rpc::Task<int> Seal();

  using Filled = std::vector<absl::StatusOr<CachedBlob>>;

  rpc::Task<int> GetThroughCache(rpc::BlobVerb verb, BlobCache& cache);
  // These two give a result for each of those items of the frame.
  rpc::Task<Filled> FillFromBucket(const std::vector<size_t>& items);
  rpc::Task<Filled> AskLinkFetcher(rpc::BlobVerb verb, const std::vector<size_t>& items);
  rpc::Task<int> ReceiveLinks();
  rpc::Task<int> ServeLinks(rpc::BlobVerb verb);
  rpc::Task<int> DeleteFromBucket(uint32_t spare_from);
  rpc::Task<int> ProbeBucket();
  rpc::Task<int> ListBucket();
  rpc::Task<absl::Status> Upload(const std::vector<PlacedBlob>& blobs);
  rpc::Task<absl::Status> Offload(const std::function<absl::Status()>& work);
  // With the failure's text.
  void AnswerForBucket(const absl::Status& status, uint32_t size = 0);
  rpc::Task<int> SendAnswers();

  std::vector<BlobId> Ids() const;
  uint32_t SpareFrom() const;
  // Of the frame's blobs, those that the index has on a disk that is out.
  std::vector<BlobId> LostIds() const;
  static absl::StatusOr<Source> SourceIn(const rpc::FrameItem& item, const PlacedBlob& place,
                                         std::shared_ptr<const LocalFile> file);
  rpc::Task<int> SendSources(const std::vector<Source>& sources);
  // Resumes on the connection's thread once `start` has called its argument, on any.
  rpc::Task<absl::Status> Await(std::function<void(Done)> start);
  static absl::StatusOr<Source> Locate(const rpc::FrameItem& item, absl::StatusOr<PlacedBlob> place,
                                       Segments& segments, BlobIndex& index);
  static void PrefetchIfCold(const std::vector<Source>& sources);
  static void ReadOrZero(const Source& source, size_t offset, std::span<char> into);
  rpc::Task<int> SendThroughWindow(const std::vector<Source>& sources);
  int OfferWindow(std::string_view invitation);
  rpc::Task<int> SendFile(const Source& source);
  rpc::Task<int> SendThroughTls(const std::vector<Source>& sources);
  rpc::Task<absl::Status> Apply(BlobIndex::Change& change);
  void Answer(const absl::Status& status, uint32_t size = 0);

  Backend& backend_;
  rpc::Socket socket_;
  std::unique_ptr<rpc::SharedWindow> window_;
  std::vector<rpc::FrameItem> items_;
  std::string link_bytes_;
  std::vector<std::string_view> links_;  // In step with the items, if the verb has any.
  std::string reply_;
  std::string explanations_;
  std::optional<v1::Claims> claims_;
  std::string label_;
  rpc::ClientAccounts::Admission admission_;  // From its first data on.
  bool in_frame_ = false;
  bool surplus_ = false;   // It came past the limit, and may only ask what `status` does.
  uint64_t failures_ = 0;  // Of the frame's items.
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_CONNECTION_H_
