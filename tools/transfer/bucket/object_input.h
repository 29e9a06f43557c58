#ifndef KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_INPUT_H_
#define KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_INPUT_H_

#include <memory>
#include <optional>
#include <string>

#include "libfs/file/background.h"
#include "tools/transfer/bucket/remote_object.h"
#include "tools/transfer/entry.h"
#include "tools/transfer/formats/byte_stream.h"

namespace kestrelfs::transfer {

// Reads an object in windows. They are small after a far jump, grow while the reader stays close,
// and at their largest are fetched ahead. It is for one thread.
class ObjectInput final : public RandomInput {
 public:
  // Up to `ahead` windows are on their way. With `whole`, the reader means to skip nothing.
  ObjectInput(std::shared_ptr<const RemoteObject> object, size_t ahead, bool whole);

  // Fetches what `start` gives.
  absl::Status Open();
  // All of the object, from where Next is. It borrows this.
  Reader AsReader();

  const std::string& name() const override { return name_; }
  std::string_view start() const override { return window_; }
  uint64_t size() const override { return object_->version.size; }
  absl::StatusOr<std::string_view> At(uint64_t offset) override;

  // The first error of a request.
  const absl::Status& failure() const { return failure_; }

 private:
  absl::StatusOr<std::string> MoveWindow(uint64_t offset);

  const std::shared_ptr<const RemoteObject> object_;
  const std::string name_;
  const size_t ahead_;
  size_t next_bytes_;
  uint64_t window_start_ = 0;
  std::string window_;
  absl::Status failure_;
  // Of the windows that follow this one, each of the largest size.
  std::unique_ptr<libfs::BackgroundQueue<absl::StatusOr<std::string>>> coming_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_BUCKET_OBJECT_INPUT_H_
