#ifndef KESTRELFS_STORE_PUT_STREAM_H_
#define KESTRELFS_STORE_PUT_STREAM_H_

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "common/rpc/blob_protocol.h"
#include "store/blob_index.h"
#include "store/segments.h"

namespace kestrelfs::store {

// Takes the blobs of a put frame piece by piece through a small buffer, verifies them, and writes
// them to a segment. After a failure of the disk it goes on taking them, so the frame still ends. A
// connection has one for the length of a frame, and it borrows that frame's items.
class PutStream {
 public:
  PutStream(Segments& segments, std::span<const rpc::FrameItem> items);

  // Whether the frame is within the limits. If not, do nothing else.
  bool acceptable() const { return acceptable_; }

  // Where the frame's next bytes go. Fill it before the next call. Empty at the frame's end.
  std::span<char> Next();

  // Describes the intact blobs in `change`.
  absl::Status Finish(BlobIndex::Change& change);

  bool intact(size_t item) const { return intact_[item]; }

 private:
  void Accept();
  void WriteOut();

  const std::span<const rpc::FrameItem> items_;
  std::vector<bool> intact_;
  bool acceptable_ = true;
  absl::Status status_;
  Segments::Reservation space_;
  uint64_t written_ = 0;

  std::unique_ptr<char[]> buffer_;
  size_t buffered_ = 0;
  std::span<char> offered_;
  size_t item_ = 0;
  size_t block_ = 0;  // Of that item.
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_PUT_STREAM_H_
