#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_ZIP_FEED_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_ZIP_FEED_H_

#include <zip.h>

#include <cstdint>
#include <span>

#include "tools/transfer/formats/byte_stream.h"

namespace kestrelfs::transfer {

// Lets libzip read a RandomInput, which must outlive it. It must itself outlive the zip, and stay
// where it is. It is for one thread.
class ZipFeed {
 public:
  explicit ZipFeed(RandomInput& input) : input_(input) { zip_error_init(&error_); }
  ZipFeed(const ZipFeed&) = delete;
  ZipFeed& operator=(const ZipFeed&) = delete;
  ~ZipFeed() { zip_error_fini(&error_); }

  // Null, with libzip's error in `code`, if it is no zip.
  zip_t* Open(int& code);

  // Where the last read has ended.
  uint64_t position() const { return position_; }
  // The input's own error, of which libzip passes on no more than that a read has failed.
  const absl::Status& failure() const { return failure_; }

 private:
  static zip_int64_t Serve(void* self, void* data, zip_uint64_t length, zip_source_cmd_t command);
  zip_int64_t Read(std::span<char> buffer);

  RandomInput& input_;
  uint64_t position_ = 0;
  zip_error_t error_;
  absl::Status failure_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_ZIP_FEED_H_
