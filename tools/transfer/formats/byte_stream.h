// The bytes of an archive, before and after decompression.
#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "common/base/local_file.h"

namespace kestrelfs::transfer {

// Bytes that are read once, in order, by one thread.
class ByteStream {
 public:
  virtual ~ByteStream() = default;

  // The next bytes, which last until the next call. Empty at the end.
  virtual absl::StatusOr<std::string_view> Next() = 0;
};

// A file or a pipe. Import owns it, and lends it to the source that reads it. A wait for a pipe can
// be interrupted.
class InputFile final : public ByteStream {
 public:
  // "-" is standard input.
  static absl::StatusOr<std::unique_ptr<InputFile>> Open(const std::string& path);

  absl::StatusOr<std::string_view> Next() override;

  // Quoted, for errors.
  const std::string& name() const { return name_; }
  // The first block, or all if there is less. Only before Next.
  std::string_view start() const { return {buffer_.data(), buffered_}; }
  const LocalFile& file() const { return file_; }
  bool is_seekable() const { return size_.has_value(); }
  // The share that has been read, if the size is known.
  std::optional<double> fraction() const;

 private:
  InputFile(LocalFile file, std::string name);
  absl::Status Fill(size_t at_least);

  const LocalFile file_;
  const std::string name_;
  std::optional<uint64_t> size_;
  uint64_t consumed_ = 0;
  std::string buffer_;
  size_t buffered_ = 0;
};

// Undoes gzip, bzip2, xz, zstd or lz4, and passes anything else through. Checksums are verified by
// the time that the end is reached. `input` must outlive the stream.
absl::StatusOr<std::unique_ptr<ByteStream>> Decompress(InputFile& input);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_BYTE_STREAM_H_
